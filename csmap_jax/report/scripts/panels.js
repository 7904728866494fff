// The switches, the summary of the run and the list of changes.

const LABELS = { paths: "driven paths", base: "base map", bounds: "virtual bounds" };

function filterChanged() {
  filter.confidence = +byId("confidence").value;
  filter.asGiven = byId("as-given").checked;
  byId("threshold").textContent = filter.confidence.toFixed(2);
  painting = null;
  select(null);
  setView();
}

function addSwitch(parent, id, onChange, ...label) {
  const box = Object.assign(element("input"), { type: "checkbox", id, checked: true, autocomplete: "off" });
  box.onchange = () => {
    onChange(box.checked);
    filterChanged();
  };
  byId(parent).append(element("label", box, ...label));
  return box;
}

const toggle = (hidden, key) => (shown) => hidden[shown ? "delete" : "add"](key);

function swatch(color, style = {}) {
  const node = element("i");
  Object.assign(node.style, { color, ...style });
  return node;
}

function buildSwitches() {
  const filled = layers.filter((layer) => layer.lines.length);
  for (const layer of [...filled].reverse()) {
    const [count, total] = [layer.lines.length, data.totals[layer.name]];
    const amount = layer.name === "changes" ? total : total > count ? `${count} of ${total}` : count;
    const label = [LABELS[layer.name] ?? layer.name, element("small", amount)];
    addSwitch("layers", `show-${layer.name}`, (on) => (layer.on = on), ...label).checked = layer.on;
  }
  const present = new Set(filled.flatMap((layer) => layer.lines).map((line) => line.name));
  for (const name of ["ped_crossing", "divider", "boundary", "centerline"].filter((name) => present.has(name))) {
    addSwitch("classes", `class-${name}`, toggle(filter.hiddenClasses, name), swatch(COLOURS[name]), name);
  }
  const dashed = { borderTopStyle: "dashed" };
  const keys = [
    ["generated", swatch("#666", dashed), "generated"],
    ["truth", swatch("#bbb", { borderTopWidth: "5px" }), "truth"],
    ["lanes", swatch(COLOURS.centerline, dashed), "inferred lane"],
    ["lanes centerlines", swatch(COLOURS.centerline, { borderTopWidth: "6px" }), "wider: more vehicles"],
    ["changes", swatch(COLOURS.old, dashed), "old line"],
    ["changes", swatch(COLOURS.new), "new line"],
  ];
  for (const [names, ...key] of keys) {
    if (filled.some((layer) => names.split(" ").includes(layer.name))) byId("legend").append(element("div", ...key));
  }
  byId("poses").hidden = !layers.some((layer) => layer.given);
  byId("confidence").oninput = byId("as-given").onchange = byId("corrected").onchange = filterChanged;
  byId("zoom-in").onclick = () => zoom(2);
  byId("zoom-out").onclick = () => zoom(0.5);
  byId("fit").onclick = fit;
}

function buildDrives() {
  byId("drives").hidden = !data.drives.length;
  byId("drive-count").textContent = data.drives.length;
  data.drives.forEach((name, index) => addSwitch("drive-list", `drive-${index}`, toggle(filter.hiddenDrives, index), name));
  for (const [id, shown] of Object.entries({ "all-drives": true, "no-drives": false })) {
    byId(id).onclick = () => {
      data.drives.forEach((_, index) => toggle(filter.hiddenDrives, index)((byId(`drive-${index}`).checked = shown)));
      filterChanged();
    };
  }
}

function buildSummary() {
  if (data.city) document.title = byId("title").textContent = `csmap: ${data.city}`;
  byId("summary").append(...data.summary.map((line) => element("li", line)));
  byId("warning-list").append(...data.warnings.map((line) => element("li", line)));
  byId("warning-count").textContent = data.warnings.length;
  byId("warnings").hidden = !data.warnings.length;
}

// Goes to a change, and switches on what is needed to judge it.
function review(index) {
  const layer = layerNamed("changes");
  const lines = layer.lines.filter((line) => line.change === index);
  for (const id of ["show-changes", "show-detections", `class-${lines[0].name}`]) {
    if (byId(id)?.checked === false) byId(id).click();
  }
  showBox(around(lines.map((line) => line.box)), 15);
  select(lines[0], layer);
}

function buildChanges() {
  byId("changes").hidden = !data.changes.length;
  byId("change-count").textContent = data.changes.length;
  data.changes.forEach((change, index) => {
    const text = `${change.kind} ${change.class}, ${change.length}${change["not applied"] ? " (not applied)" : ""}`;
    const row = element("button", text, element("small", change.confidence.toFixed(2)));
    row.onclick = () => review(index);
    byId("change-list").append(row);
  });
}
