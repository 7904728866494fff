// The embedded data, and the filters that decide which of its lines are shown.
"use strict";

const byId = (id) => document.getElementById(id);

// Strings become text nodes, so a name from a user's file is never read as markup.
function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

const data = JSON.parse(byId("data").textContent);

function decode([name, confidence, steps, details, extras], layer) {
  const xy = new Float64Array(steps.length);
  const box = [Infinity, Infinity, -Infinity, -Infinity];
  const at = [0, 0];
  steps.forEach((step, i) => {
    const axis = i % 2;
    xy[i] = (at[axis] += step) * data.resolution;
    box[axis] = Math.min(box[axis], xy[i]);
    box[axis + 2] = Math.max(box[axis + 2], xy[i]);
  });
  return { name, confidence, details, xy, box, layer, ...extras };
}

// In drawing order. `given` holds a layer's lines before alignment.
const layers = Object.entries(data.layers).map(([name, items]) => ({
  name,
  lines: items.map((item) => decode(item, name)),
  given: data.given[name]?.map((item) => decode(item, name)),
  // Routes would hide the lanes under them, and quality the lines' own colours.
  on: name !== "quality" && !(name === "centerlines" && data.layers.lanes.length),
}));
const layerNamed = (name) => layers.find((layer) => layer.name === name);
const lanes = new Map(["lanes", "guessed"].flatMap((name) => layerNamed(name).lines).map((line) => [line.lane, line]));

const changes = data.changes.map((change) => ({ ...change, lines: [] }));
for (const line of layerNamed("changes").lines) changes[line.change].lines.push(line);

const filter = { confidence: 0, hiddenClasses: new Set(), hiddenDrives: new Set(), asGiven: false };
const linesOf = (layer) => (filter.asGiven && layer.given) || layer.lines;
const passes = (line) =>
  (line.confidence === null || line.confidence >= filter.confidence) &&
  !filter.hiddenClasses.has(line.name) &&
  !filter.hiddenDrives.has(line.drive);

// Longitude and latitude from a cubic fitted to the projection, or null outside the fitted square.
function lonLat(x, y) {
  if (!data.projection) return null;
  const { centre, reach, powers, coefficients } = data.projection;
  const [u, v] = [(x - centre[0]) / reach, (y - centre[1]) / reach];
  if (Math.max(Math.abs(u), Math.abs(v)) > 1) return null;
  const [lon, lat] = coefficients.map((row) => powers.reduce((sum, [i, j], k) => sum + row[k] * u ** i * v ** j, 0));
  return [((lon + 540) % 360) - 180, lat];
}
