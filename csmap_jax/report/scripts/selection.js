// Picking a line, and the card of its details.

const CLICK_REACH = 8;
const MOST_NAMES = 4;
let selection = { lines: [] };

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
function pick([px, py]) {
  const [x, y] = toWorld(view, px, py);
  const first = (layer) => ["quality", "changes"].indexOf(layer.name); // These are drawn beneath, but picked first.
  const shown = layers.filter((layer) => layer.on).sort((a, b) => first(a) - first(b));
  for (const layer of shown.reverse()) {
    let [best, reach] = [null, CLICK_REACH / view.scale];
    for (const line of linesOf(layer)) {
      if (!passes(line) || !meets(line.box, x - reach, y - reach, x + reach, y + reach)) continue;
      const distance = distanceTo(line, x, y);
      if (distance < reach) [best, reach] = [line, distance];
    }
    if (best) return best;
  }
  return null;
}

function driveNames(numbers) {
  const names = numbers.map((number) => data.drives[number]).join(", ");
  return numbers.length > MOST_NAMES ? element("details", element("summary", `${numbers.length} drives`), names) : names;
}

function laneLinks(numbers) {
  const buttons = numbers.map((number) => {
    const lane = lanes.get(number);
    const button = element("button", lane.details.id + (lane.layer === "guessed" ? " (guessed)" : ""));
    button.onclick = () => {
      showBox(lane.box, 30);
      select(lane);
      (byId("details").querySelector("button") ?? canvas).focus();
    };
    return button;
  });
  return buttons.length ? element("span", ...buttons) : "none";
}

// Selects a line, or nothing. A change's old and new lines are selected together.
function select(line) {
  const change = changes[line?.change];
  selection = { lines: change?.lines ?? (line ? [line] : []), change };
  byId("card").hidden = !line;
  if (line) {
    const { details, seenBy, links = {} } = change ?? line;
    const rows = {
      ...(change ? {} : { layer: STYLES[line.layer].label, class: line.name, drive: data.drives[line.drive] }),
      confidence: line.confidence,
      ...details,
      "seen by": seenBy?.length ? driveNames(seenBy) : null,
      ...Object.fromEntries(Object.entries(links).map(([name, numbers]) => [name, laneLinks(numbers)])),
    };
    const known = Object.entries(rows).filter(([, value]) => value !== null && value !== undefined);
    byId("details").replaceChildren(...known.flatMap(([name, value]) => [element("dt", name), element("dd", value)]));
  }
  showVerdict();
  byId("side").scrollTop = 0;
  schedule();
}
