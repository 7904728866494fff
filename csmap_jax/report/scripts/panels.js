// The switches, the legend, the summary of the run and the lists of its quality.

function filterChanged() {
  filter.confidence = +byId("confidence").value;
  filter.asGiven = byId("as-given").checked;
  byId("threshold").textContent = filter.confidence.toFixed(2);
  byId("measure-choice").hidden = !layerNamed("quality").on;
  const keys = legendKeys().map(([label, style]) => element("div", swatch(style), label));
  byId("legend").replaceChildren(...keys);
  painting = null;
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

function swatch({ colour = "#666", width = 3, alpha = 1, dash }) {
  const node = element("i");
  const borderTopStyle = !dash ? "solid" : dash[0] > 3 ? "dashed" : "dotted";
  Object.assign(node.style, { color: colour, opacity: Math.max(alpha, 0.3), borderTopWidth: `${width}px`, borderTopStyle });
  return node;
}

function buildSwitches() {
  const filled = layers.filter((layer) => layer.lines.length);
  for (const layer of [...filled].reverse()) {
    const [count, total] = [layer.lines.length, data.totals[layer.name]];
    const amount = layer.name === "changes" ? total : total > count ? `${count} of ${total}` : count;
    const label = [swatch(STYLES[layer.name]), STYLES[layer.name].label, element("small", amount)];
    addSwitch("layers", `show-${layer.name}`, (on) => (layer.on = on), ...label).checked = layer.on;
  }
  for (const [name, colour] of Object.entries(data.classes)) {
    addSwitch("classes", `class-${name}`, toggle(filter.hiddenClasses, name), swatch({ colour }), name);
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
  if (data.city) [document.title, byId("title").textContent] = [`csmap: ${data.city}`, `Layers of ${data.city}`];
  byId("summary").append(...data.summary.map((line) => element("li", line)));
  byId("warning-list").append(...data.warnings.map((line) => element("li", line)));
  byId("warning-count").textContent = data.warnings.length;
  byId("run").open = !changes.length;
  byId("warnings").hidden = !data.warnings.length;
}

// A list of buttons that is one stop for the Tab key, and is walked with the arrow keys.
function fillList(id, rows) {
  rows.forEach((row, index) => {
    row.tabIndex = index ? -1 : 0;
    row.onfocus = () => rows.forEach((other) => (other.tabIndex = other === row ? 0 : -1));
    row.onkeydown = (event) => {
      const next = rows[index + { ArrowDown: 1, ArrowUp: -1 }[event.key]];
      if (!next) return;
      event.preventDefault();
      next.focus();
      next.click();
    };
    byId(id).append(row);
  });
}

function buildQuality() {
  byId("measure").append(...Object.keys(MEASURES).map((name) => element("option", name)));
  byId("measure").onchange = filterChanged;
  for (const name of ["places", "faults"]) {
    const marks = data[name].map((item) => decode(item, name));
    byId(name).hidden = !marks.length;
    byId(`${name}-count`).textContent = marks.length;
    const rows = marks.map((mark) => {
      const row = element("button", mark.title, element("small", mark.note));
      row.onclick = () => {
        if (name === "places" && !layerNamed("quality").on) byId("show-quality")?.click();
        showBox(mark.box, 25);
        select(mark);
      };
      return row;
    });
    fillList(`${name}-list`, rows);
  }
}
