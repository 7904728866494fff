// The view: which part of the world the canvas shows.

const canvas = byId("map");
let view; // The world point at the canvas's centre, pixels a metre, and the canvas's size.

const toScreen = (v, x, y) => [v.width / 2 + (x - v.x) * v.scale, v.height / 2 - (y - v.y) * v.scale];
const toWorld = (v, px, py) => [v.x + (px - v.width / 2) / v.scale, v.y - (py - v.height / 2) / v.scale];
const meets = (box, x0, y0, x1, y1) => box[0] <= x1 && box[2] >= x0 && box[1] <= y1 && box[3] >= y0;

const around = (boxes) => boxes.reduce((all, box) => all.map((side, i) => (i < 2 ? Math.min : Math.max)(side, box[i])));

// The part of the canvas that no panel covers, as its left and right edge.
function clearSpace() {
  const controls = byId("controls");
  const [left, right] = [controls.open ? controls.getBoundingClientRect().right : 0, byId("side").offsetLeft];
  return right - left > 150 ? [left + 8, right - 8] : [0, canvas.clientWidth];
}

const centre = () => [(clearSpace()[0] + clearSpace()[1]) / 2, canvas.clientHeight / 2];

// The readout is of the pointer while that is on the map, and else of the centre, which keys act on.
let pointer = null;

function showPosition() {
  const [x, y] = toWorld(view, ...(pointer ?? centre()));
  const [lon, lat] = lonLat(x, y) ?? [];
  const degrees = lon === undefined ? "" : `   lon ${lon.toFixed(6)}   lat ${lat.toFixed(6)}`;
  byId("position").textContent = `${pointer ? "" : "centre:   "}x ${x.toFixed(1)} m   y ${y.toFixed(1)} m${degrees}`;
  Object.assign(byId("crosshair").style, { left: `${centre()[0]}px`, top: `${centre()[1]}px` });
}

function setView(moved = {}) {
  view = { ...view, ...moved, width: canvas.clientWidth, height: canvas.clientHeight };
  stale = true;
  showPosition();
  schedule();
}

const pan = (dx, dy) => setView({ x: view.x - dx / view.scale, y: view.y + dy / view.scale });

function zoom(factor, [px, py] = centre()) {
  const [x, y] = toWorld(view, px, py);
  const scale = Math.min(500, Math.max(1e-5, view.scale * factor));
  setView({ scale, x: x + ((view.x - x) * view.scale) / scale, y: y + ((view.y - y) * view.scale) / scale });
}

// Shows a box, with a margin in metres, in the space between the panels.
function showBox([x0, y0, x1, y1], margin) {
  const [left, right] = clearSpace();
  const [width, height] = [right - left, canvas.clientHeight];
  const scale = 0.92 * Math.min(width / (x1 - x0 + 2 * margin), height / (y1 - y0 + 2 * margin)) || 1;
  setView({ scale, x: (x0 + x1 + (canvas.clientWidth - left - right) / scale) / 2, y: (y0 + y1) / 2 });
}

// Shows this run's results, or else its inputs, or else the rest. Distant outliers are left out.
function fit() {
  const boxesOf = (chosen) => chosen.flatMap((layer) => layer.lines).map((line) => line.box);
  const results = ["generated", "observed", "centerlines", "lanes", "guessed", "changes"];
  const updated = layerNamed("base").lines.length ? ["paths", "detections", "changes"] : results;
  const choices = [updated, ["paths", "detections", "tracks"]].map((names) => boxesOf(names.map(layerNamed)));
  const boxes = choices.find((some) => some.length) ?? boxesOf(layers);
  const median = (values) => Float64Array.from(values).sort()[values.length >> 1] ?? 0;
  const middle = [0, 1].map((axis) => median(boxes.map((box) => box[axis])));
  const distance = (box) => Math.hypot(box[0] - middle[0], box[1] - middle[1]);
  const reach = 5000 + 20 * median(boxes.map(distance));
  showBox(around([[...middle, ...middle], ...boxes.filter((box) => distance(box) <= reach)]), 5);
}
