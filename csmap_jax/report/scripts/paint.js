// Drawing the layers.

const PAINT_BUDGET_MS = 7;
const ARROW_SPACING = 140;

// Lines are painted off screen, a few milliseconds a frame. Meanwhile the last finished picture is
// moved and scaled into place, so gestures stay smooth however many lines there are.
let finished = null;
let spare = document.createElement("canvas");
let painting = null;
let stale = true;
let scheduled = false;

function prepare(target, v, options) {
  const [width, height] = [v.width, v.height].map((side) => Math.max(1, Math.round(side * devicePixelRatio)));
  if (target.width !== width || target.height !== height) Object.assign(target, { width, height });
  const context = target.getContext("2d", options);
  context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  Object.assign(context, { globalAlpha: 1, fillStyle: "#fff", lineJoin: "bevel" });
  context.fillRect(0, 0, v.width, v.height);
  return context;
}

function stroke(context, v, { xy }, arrows) {
  context.beginPath();
  let [lastX, lastY] = toScreen(v, xy[0], xy[1]);
  let untilArrow = 30;
  const heads = [];
  context.moveTo(lastX, lastY);
  for (let i = 2; i < xy.length; i += 2) {
    const [x, y] = toScreen(v, xy[i], xy[i + 1]);
    const step = Math.hypot(x - lastX, y - lastY);
    if (step < 2 && i + 2 < xy.length) continue;
    context.lineTo(x, y);
    for (untilArrow -= step; arrows && untilArrow < 0; untilArrow += ARROW_SPACING) {
      const [dx, dy] = [(x - lastX) / step, (y - lastY) / step];
      heads.push([x + untilArrow * dx, y + untilArrow * dy, dx, dy]);
    }
    [lastX, lastY] = [x, y];
  }
  context.stroke();
  const size = 2 + Math.min(2, v.scale / 2) + context.lineWidth;
  if (heads.length) context.beginPath();
  for (const [x, y, dx, dy] of heads) {
    context.moveTo(x + size * dx, y + size * dy);
    context.lineTo(x - size * (dx + 0.7 * dy), y - size * (dy - 0.7 * dx));
    context.lineTo(x - size * (dx - 0.7 * dy), y - size * (dy + 0.7 * dx));
  }
  if (heads.length) context.fill();
}

function draw(context, v, line, style) {
  context.strokeStyle = context.fillStyle = style.colour;
  context.globalAlpha = style.alpha;
  context.lineWidth = Math.max(1, style.width * Math.min(1, 0.4 + v.scale / 5));
  context.setLineDash(style.dash ?? []);
  stroke(context, v, line, style.arrows);
}

function* paint(v) {
  const context = prepare(spare, v, { willReadFrequently: true, alpha: false });
  const corners = [...toWorld(v, 0, v.height), ...toWorld(v, v.width, 0)];
  let points = 0;
  for (const layer of layers.filter((layer) => layer.on)) {
    for (const line of linesOf(layer)) {
      if (!passes(line) || !meets(line.box, ...corners)) continue;
      draw(context, v, line, styleOf(line, v.scale));
      if ((points += line.xy.length) > 4000) {
        context.getImageData(0, 0, 1, 1); // Canvases defer their work: this has it done within the budget.
        points = 0;
        yield;
      }
    }
  }
  [finished, spare] = [{ image: spare, view: v }, finished?.image ?? document.createElement("canvas")];
}

// The selection is drawn whatever the filters say. A change fades the map, and its detections go on top.
function drawSelection(context) {
  const { lines, change } = selection;
  if (change) {
    Object.assign(context, { globalAlpha: 0.55, fillStyle: "#fff" }).fillRect(0, 0, view.width, view.height);
  } else {
    for (const line of lines) draw(context, view, line, STYLES.selected);
  }
  for (const line of [...lines, ...(change ? evidenceOf(change) : [])]) draw(context, view, line, styleOf(line, view.scale));
}

function frame() {
  scheduled = false;
  if (stale && !painting) [painting, stale] = [paint(view), false];
  for (const stop = performance.now() + PAINT_BUDGET_MS; painting && performance.now() < stop; ) {
    if (painting.next().done) painting = null;
  }
  const context = prepare(canvas, view, { alpha: false });
  if (finished) {
    const zoom = view.scale / finished.view.scale;
    const corner = toScreen(view, ...toWorld(finished.view, 0, 0));
    context.drawImage(finished.image, ...corner, finished.view.width * zoom, finished.view.height * zoom);
  }
  drawSelection(context);
  drawScaleBar();
  if (painting || stale) schedule();
  else canvas.setAttribute("aria-busy", "false");
}

function schedule() {
  canvas.setAttribute("aria-busy", "true");
  if (!scheduled) requestAnimationFrame(frame);
  scheduled = true;
}

function drawScaleBar() {
  const power = 10 ** Math.floor(Math.log10(160 / view.scale));
  const metres = power * ([5, 2].find((factor) => factor * power * view.scale <= 160) ?? 1);
  byId("scale").style.width = `${metres * view.scale}px`;
  byId("scale").textContent = metres < 1000 ? `${+metres.toPrecision(1)} m` : `${metres / 1000} km`;
}
