"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const canvas = byId("map");

const COLOURS = { ped_crossing: "#d62728", divider: "#2a9d3a", boundary: "#1f5fbf", centerline: "#9c27b0", track: "#e08a00" };
const STYLES = {
  detections: { width: 1, alpha: 0.12 },
  tracks: { width: 1, alpha: 0.25 },
  truth: { width: 5, alpha: 0.25, colour: "#000" },
  generated: { width: 2, alpha: 0.8, dash: [6, 5] },
  observed: { width: 2, alpha: 1 },
  centerlines: { width: 2, alpha: 1, arrows: true },
};
const PAINT_BUDGET_MS = 7;
const CLICK_REACH = 8;

function decode([name, confidence, steps, details]) {
  const xy = new Float64Array(steps.length);
  const box = [Infinity, Infinity, -Infinity, -Infinity];
  const at = [0, 0];
  steps.forEach((step, i) => {
    const axis = i % 2;
    xy[i] = (at[axis] += step) * data.unit;
    box[axis] = Math.min(box[axis], xy[i]);
    box[axis + 2] = Math.max(box[axis + 2], xy[i]);
  });
  return { name, confidence, details, xy, box };
}

const layers = Object.entries(data.layers).map(([name, items]) => ({ name, lines: items.map(decode), on: true }));
let view; // The world point at the canvas's centre, pixels a metre, and the canvas's size.
let threshold = 0;
let selected = null;

const toScreen = (v, x, y) => [v.width / 2 + (x - v.x) * v.scale, v.height / 2 - (y - v.y) * v.scale];
const toWorld = (v, px, py) => [v.x + (px - v.width / 2) / v.scale, v.y - (py - v.height / 2) / v.scale];
const passes = (line) => line.confidence === null || line.confidence >= threshold;
const meets = (box, x0, y0, x1, y1) => box[0] <= x1 && box[2] >= x0 && box[1] <= y1 && box[3] >= y0;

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
  let untilArrow = 40;
  const heads = [];
  context.moveTo(lastX, lastY);
  for (let i = 2; i < xy.length; i += 2) {
    const [x, y] = toScreen(v, xy[i], xy[i + 1]);
    const step = Math.hypot(x - lastX, y - lastY);
    if (step < 2 && i + 2 < xy.length) continue;
    context.lineTo(x, y);
    if (arrows && step > 0 && (untilArrow -= step) < 0) {
      heads.push([x, y, (x - lastX) / step, (y - lastY) / step]);
      untilArrow = 140;
    }
    [lastX, lastY] = [x, y];
  }
  for (const [x, y, dx, dy] of heads) {
    context.moveTo(x - 7 * dx - 4 * dy, y - 7 * dy + 4 * dx);
    context.lineTo(x, y);
    context.lineTo(x - 7 * dx + 4 * dy, y - 7 * dy - 4 * dx);
  }
  context.stroke();
}

function* paint(v) {
  const context = prepare(spare, v, { willReadFrequently: true, alpha: false });
  const corners = [...toWorld(v, 0, v.height), ...toWorld(v, v.width, 0)];
  const thinning = Math.min(1, 0.4 + v.scale / 5);
  let points = 0;
  for (const layer of layers.filter((layer) => layer.on)) {
    const style = STYLES[layer.name];
    Object.assign(context, { globalAlpha: style.alpha, lineWidth: Math.max(1, style.width * thinning) });
    context.setLineDash(style.dash ?? []);
    for (const line of layer.lines) {
      if (!passes(line) || !meets(line.box, ...corners)) continue;
      context.strokeStyle = style.colour ?? COLOURS[line.name];
      stroke(context, v, line, style.arrows);
      if ((points += line.xy.length) > 4000) {
        context.getImageData(0, 0, 1, 1); // Canvases defer their work: this has it done within the budget.
        points = 0;
        yield;
      }
    }
  }
  [finished, spare] = [{ image: spare, view: v }, finished?.image ?? document.createElement("canvas")];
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
  if (selected) {
    Object.assign(context, { strokeStyle: "#ffc400", lineWidth: 7, globalAlpha: 0.6 });
    stroke(context, view, selected, false);
  }
  drawScaleBar();
  if (painting || stale) schedule();
  else canvas.setAttribute("aria-busy", "false");
}

function schedule() {
  canvas.setAttribute("aria-busy", "true");
  if (!scheduled) requestAnimationFrame(frame);
  scheduled = true;
}

function change(changes = {}) {
  view = { ...view, ...changes, width: canvas.clientWidth, height: canvas.clientHeight };
  stale = true;
  schedule();
}

function drawScaleBar() {
  const power = 10 ** Math.floor(Math.log10(160 / view.scale));
  const metres = power * ([5, 2].find((factor) => factor * power * view.scale <= 160) ?? 1);
  byId("scale").style.width = `${metres * view.scale}px`;
  byId("scale").textContent = metres < 1000 ? `${+metres.toPrecision(1)} m` : `${metres / 1000} km`;
}

const pan = (dx, dy) => change({ x: view.x - dx / view.scale, y: view.y + dy / view.scale });

function zoom(factor, px = view.width / 2, py = view.height / 2) {
  const [x, y] = toWorld(view, px, py);
  const scale = Math.min(500, Math.max(1e-5, view.scale * factor));
  change({ scale, x: x + ((view.x - x) * view.scale) / scale, y: y + ((view.y - y) * view.scale) / scale });
}

// Frames the results, or else the inputs, leaving out strays that lie far from all the rest.
function fit() {
  const results = layers.filter((layer) => STYLES[layer.name].alpha > 0.5).flatMap((layer) => layer.lines);
  const boxes = (results.length ? results : layers.flatMap((layer) => layer.lines)).map((line) => line.box);
  const median = (values) => Float64Array.from(values).sort()[values.length >> 1] ?? 0;
  const middle = [0, 1].map((axis) => median(boxes.map((box) => box[axis])));
  const distance = (box) => Math.hypot(box[0] - middle[0], box[1] - middle[1]);
  const reach = 5000 + 20 * median(boxes.map(distance));
  const [x0, y0, x1, y1] = boxes
    .filter((box) => distance(box) <= reach)
    .reduce((all, box) => all.map((side, i) => (i < 2 ? Math.min : Math.max)(side, box[i])), [...middle, ...middle]);
  const panel = canvas.clientWidth > 700 ? 250 : 0;
  const scale = 0.92 * Math.min((canvas.clientWidth - panel) / (x1 - x0 + 10), canvas.clientHeight / (y1 - y0 + 10));
  change({ scale: scale || 1, x: (x0 + x1 - panel / (scale || 1)) / 2, y: (y0 + y1) / 2 });
}

function distanceTo({ xy }, x, y) {
  let nearest = Infinity;
  for (let i = 2; i < xy.length; i += 2) {
    const [dx, dy, px, py] = [xy[i] - xy[i - 2], xy[i + 1] - xy[i - 1], x - xy[i - 2], y - xy[i - 1]];
    const along = Math.min(1, Math.max(0, (px * dx + py * dy) / (dx * dx + dy * dy || 1)));
    nearest = Math.min(nearest, Math.hypot(px - along * dx, py - along * dy));
  }
  return nearest;
}

// The nearest line of the topmost layer that has one within reach.
function pick(px, py) {
  const [x, y] = toWorld(view, px, py);
  for (const layer of layers.filter((layer) => layer.on).reverse()) {
    let [best, reach] = [null, CLICK_REACH / view.scale];
    for (const line of layer.lines) {
      if (!passes(line) || !meets(line.box, x - reach, y - reach, x + reach, y + reach)) continue;
      const distance = distanceTo(line, x, y);
      if (distance < reach) [best, reach] = [line, distance];
    }
    if (best) return [best, layer];
  }
  return [null, null];
}

// Strings become text nodes, so a name from a user's file is never read as markup.
function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

function select(line, layer) {
  selected = line;
  byId("details").style.display = line ? "" : "none";
  if (line) {
    const { details } = line;
    const more = Array.isArray(details) ? { drive: data.drives[details[0]], frame: details[1] } : details;
    const rows = Object.entries({ layer: layer.name, class: line.name, confidence: line.confidence, ...more });
    const known = rows.filter(([, value]) => value !== null);
    byId("details").replaceChildren(...known.flatMap(([name, value]) => [element("dt", name), element("dd", `${value}`)]));
  }
  schedule();
}

function filterChanged() {
  threshold = +byId("confidence").value;
  byId("threshold").textContent = threshold.toFixed(2);
  painting = null;
  select(null);
  change();
}

function buildControls() {
  if (data.city) document.title = byId("title").textContent = `csmap: ${data.city}`;
  for (const layer of [...layers].reverse()) {
    const [count, total] = [layer.lines.length, data.totals[layer.name]];
    const box = Object.assign(element("input"), { type: "checkbox", id: `show-${layer.name}`, checked: count > 0, disabled: !count });
    box.onchange = () => {
      layer.on = box.checked;
      filterChanged();
    };
    byId("layers").append(element("label", box, layer.name, element("small", total > count ? `${count} of ${total}` : `${count}`)));
  }
  const key = (name, style) => {
    const swatch = element("i");
    Object.assign(swatch.style, style);
    byId("legend").append(element("div", swatch, name));
  };
  const drawn = layers.filter((layer) => layer.name !== "truth");
  for (const [name, color] of Object.entries(COLOURS)) {
    if (drawn.some((layer) => layer.lines.some((line) => line.name === name))) key(name, { color });
  }
  if (data.layers.generated.length) key("generated", { color: "#666", borderTopStyle: "dashed" });
  if (data.layers.truth.length) key("truth", { color: "#bbb", borderTopWidth: "5px" });
  byId("confidence").oninput = filterChanged;
  byId("zoom-in").onclick = () => zoom(2);
  byId("zoom-out").onclick = () => zoom(0.5);
  byId("fit").onclick = fit;
}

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
    byId("position").textContent = `x ${east.toFixed(1)} m   y ${north.toFixed(1)} m`;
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
  window.onresize = () => change();
}

buildControls();
listen();
fit();
filterChanged();
