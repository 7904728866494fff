// Pointer and keyboard input, and the start of the page.

function listenToPointer() {
  const pointers = new Map();
  let travelled = 0;
  canvas.onpointerdown = (event) => {
    if (!pointers.size) travelled = 0;
    pointers.set(event.pointerId, [event.clientX, event.clientY]);
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = ({ pointerId, clientX: x, clientY: y }) => {
    pointer = [x, y];
    showPosition();
    const before = pointers.get(pointerId);
    if (!before) return;
    pointers.set(pointerId, [x, y]);
    travelled += Math.hypot(x - before[0], y - before[1]);
    const other = [...pointers].find(([id]) => id !== pointerId)?.[1];
    const gap = (point) => Math.hypot(point[0] - other[0], point[1] - other[1]) || 1;
    if (other) zoom(gap([x, y]) / gap(before), other);
    else pan(x - before[0], y - before[1]);
  };
  canvas.onpointerup = (event) => {
    if (pointers.delete(event.pointerId) && travelled < 4) select(pick([event.clientX, event.clientY]));
  };
  canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
  canvas.onpointerleave = () => {
    pointer = null;
    showPosition();
  };
  canvas.onwheel = (event) => {
    event.preventDefault();
    zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.06 : 0.002)), [event.clientX, event.clientY]);
  };
}

function listenToKeys() {
  const onMap = {
    arrowleft: () => pan(80, 0),
    arrowright: () => pan(-80, 0),
    arrowup: () => pan(0, 80),
    arrowdown: () => pan(0, -80),
    enter: () => select(pick(centre())),
  };
  const anywhere = {
    "+": () => zoom(1.5),
    "=": () => zoom(1.5),
    "-": () => zoom(1 / 1.5),
    escape: () => select(null),
    n: () => step(1),
    p: () => step(-1),
    a: () => decide("accepted"),
    r: () => decide("rejected"),
    u: () => decide(null),
  };
  document.onkeydown = (event) => {
    const key = event.key.toLowerCase();
    const action = anywhere[key] ?? ([canvas, document.body].includes(event.target) && onMap[key]);
    // A key that is held down must not decide one change after another.
    if (!action || event.ctrlKey || event.metaKey || event.altKey || (event.repeat && "ar".includes(key))) return;
    event.preventDefault();
    pointer = null;
    action();
    showPosition();
  };
}

byId("controls").open = innerWidth > 900;
byId("controls").ontoggle = window.onresize = () => setView();
fit();
buildSwitches();
buildDrives();
buildSummary();
buildQuality();
buildReview();
listenToPointer();
listenToKeys();
filterChanged();
