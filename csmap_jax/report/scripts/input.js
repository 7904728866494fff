// Pointer and keyboard input, and the start of the page.

function listen() {
  const pointers = new Map();
  let travelled = 0;
  canvas.onpointerdown = (event) => {
    if (!pointers.size) travelled = 0;
    pointers.set(event.pointerId, [event.clientX, event.clientY]);
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = ({ pointerId, clientX: x, clientY: y }) => {
    const [east, north] = toWorld(view, x, y);
    const [lon, lat] = lonLat(east, north) ?? [];
    const degrees = lon === undefined ? "" : `   lon ${lon.toFixed(6)}   lat ${lat.toFixed(6)}`;
    byId("position").textContent = `x ${east.toFixed(1)} m   y ${north.toFixed(1)} m${degrees}`;
    const before = pointers.get(pointerId);
    if (!before) return;
    pointers.set(pointerId, [x, y]);
    travelled += Math.hypot(x - before[0], y - before[1]);
    const other = [...pointers].find(([id]) => id !== pointerId)?.[1];
    const gap = (point) => Math.hypot(point[0] - other[0], point[1] - other[1]) || 1;
    if (other) zoom(gap([x, y]) / gap(before), ...other);
    else pan(x - before[0], y - before[1]);
  };
  canvas.onpointerup = (event) => {
    if (pointers.delete(event.pointerId) && travelled < 4) select(...pick(event.clientX, event.clientY));
  };
  canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
  canvas.onwheel = (event) => {
    event.preventDefault();
    zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.06 : 0.002)), event.clientX, event.clientY);
  };
  const keys = {
    ArrowLeft: () => pan(80, 0),
    ArrowRight: () => pan(-80, 0),
    ArrowUp: () => pan(0, 80),
    ArrowDown: () => pan(0, -80),
    "+": () => zoom(1.5),
    "=": () => zoom(1.5),
    "-": () => zoom(1 / 1.5),
    Escape: () => select(null),
  };
  canvas.onkeydown = (event) => keys[event.key]?.();
  window.onresize = () => setView();
}

buildSwitches();
buildDrives();
buildSummary();
buildChanges();
listen();
fit();
filterChanged();
