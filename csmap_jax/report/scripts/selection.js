// Picking a line, and the panel of its details.

const CLICK_REACH = 8;
let selected = [];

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
    for (const line of linesOf(layer)) {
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

// Selects a line, or nothing. A change's old and new lines are selected together.
function select(line, layer) {
  const ofChange = line?.change !== undefined;
  selected = ofChange ? layer.lines.filter((other) => other.change === line.change) : line ? [line] : [];
  byId("details").style.display = line ? "" : "none";
  [...byId("change-list").children].forEach((row, index) => row.setAttribute("aria-current", index === line?.change));
  if (line) {
    const details = ofChange ? data.changes[line.change] : line.details;
    const rows = { layer: layer.name, class: line.name, confidence: line.confidence, drive: data.drives[line.drive] };
    const known = Object.entries({ ...rows, ...details }).filter(([, value]) => value !== null && value !== undefined);
    byId("details").replaceChildren(...known.flatMap(([name, value]) => [element("dt", name), element("dd", `${value}`)]));
  }
  schedule();
}
