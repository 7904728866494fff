// The view: which part of the world the canvas shows.

const canvas = byId("map");
let view; // The world point at the canvas's centre, pixels a metre, and the canvas's size.

const toScreen = (v, x, y) => [v.width / 2 + (x - v.x) * v.scale, v.height / 2 - (y - v.y) * v.scale];
const toWorld = (v, px, py) => [v.x + (px - v.width / 2) / v.scale, v.y - (py - v.height / 2) / v.scale];
const meets = (box, x0, y0, x1, y1) => box[0] <= x1 && box[2] >= x0 && box[1] <= y1 && box[3] >= y0;

const around = (boxes) => boxes.reduce((all, box) => all.map((side, i) => (i < 2 ? Math.min : Math.max)(side, box[i])));

function setView(changes = {}) {
  view = { ...view, ...changes, width: canvas.clientWidth, height: canvas.clientHeight };
  stale = true;
  schedule();
}

const pan = (dx, dy) => setView({ x: view.x - dx / view.scale, y: view.y + dy / view.scale });

function zoom(factor, px = view.width / 2, py = view.height / 2) {
  const [x, y] = toWorld(view, px, py);
  const scale = Math.min(500, Math.max(1e-5, view.scale * factor));
  setView({ scale, x: x + ((view.x - x) * view.scale) / scale, y: y + ((view.y - y) * view.scale) / scale });
}

// Shows a box, with a margin in metres, in the space between the panels.
function showBox([x0, y0, x1, y1], margin) {
  const [left, right] = canvas.clientWidth > 900 ? [250, 310] : [0, 0];
  const [width, height] = [canvas.clientWidth - left - right, canvas.clientHeight];
  const scale = 0.92 * Math.min(width / (x1 - x0 + 2 * margin), height / (y1 - y0 + 2 * margin)) || 1;
  setView({ scale, x: (x0 + x1 + (right - left) / scale) / 2, y: (y0 + y1) / 2 });
}

// Shows this run's results, or else its inputs, or else the rest. Distant outliers are left out.
function fit() {
  const boxesOf = (chosen) => chosen.flatMap((layer) => layer.lines).map((line) => line.box);
  const results = ["generated", "observed", "centerlines", "lanes", "changes"];
  const updated = layerNamed("base").lines.length ? ["paths", "detections", "changes"] : results;
  const choices = [updated, ["paths", "detections", "tracks"]].map((names) => boxesOf(names.map(layerNamed)));
  const boxes = choices.find((some) => some.length) ?? boxesOf(layers);
  const median = (values) => Float64Array.from(values).sort()[values.length >> 1] ?? 0;
  const middle = [0, 1].map((axis) => median(boxes.map((box) => box[axis])));
  const distance = (box) => Math.hypot(box[0] - middle[0], box[1] - middle[1]);
  const reach = 5000 + 20 * median(boxes.map(distance));
  showBox(around([[...middle, ...middle], ...boxes.filter((box) => distance(box) <= reach)]), 5);
}
