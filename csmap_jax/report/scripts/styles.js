// How each line is drawn, and the legend that explains it.

const DOTTED = [2, 4];
const DASHED = [9, 7];
// A layer with no colour takes that of each line's class.
const STYLES = {
  quality: { label: "quality", width: 9, alpha: 0.75 },
  changes: { label: "changes", width: 9, alpha: 0.55, colour: data.colours.new },
  truth: { label: "truth", width: 5, alpha: 0.25, colour: "#000" },
  detections: { label: "detections", width: 1, alpha: 0.12 },
  tracks: { label: "tracks", width: 1, alpha: 0.25, colour: "#00a3a3" },
  paths: { label: "driven paths", width: 1, alpha: 0.45, colour: "#111" },
  base: { label: "base map", width: 1.5, alpha: 0.6 },
  bounds: { label: "virtual bounds", width: 1, alpha: 0.7, colour: "#999", dash: DOTTED },
  generated: { label: "generated", width: 2, alpha: 0.8, dash: DOTTED },
  observed: { label: "observed", width: 2, alpha: 1 },
  centerlines: { label: "routes", width: 2, alpha: 0.85, colour: data.colours.centerline, arrows: true },
  guessed: { label: "guessed lanes", width: 1.5, alpha: 0.5, colour: data.colours.centerline, arrows: true, dash: DOTTED },
  lanes: { label: "routable lanes", width: 1.5, alpha: 0.85, colour: data.colours.centerline, arrows: true },
  evidence: { label: "a change's detections", width: 1, alpha: 0.7 },
  selected: { label: "selected", width: 11, alpha: 0.35, colour: "#ffc400" },
  places: { label: "where to drive again", width: 2, alpha: 1, colour: "#111" },
  faults: { label: "fault in the lanes", width: 2, alpha: 1, colour: "#111" },
};
const OLD = { colour: data.colours.old, alpha: 0.35 };
const YELLOW = { colour: "#c99700" };

// For each measure of quality, the bands from good to bad: the least value of each, and its name.
const BAND_COLOURS = ["#9ecae1", "#fee08b", "#fc8d59", "#b2182b"];
const NO_VALUE = "#ccc";
const MEASURES = {
  drives: { of: (line) => -line.drives, bands: [[-Infinity, "3 or more drives"], [-2, "2 drives"], [-1, "1 drive"], [0, "no drive"]] },
  disagreement: { of: (line) => line.spread, bands: [[0, "under 0.1 m"], [0.1, "0.1 to 0.25 m"], [0.25, "0.25 to 0.5 m"], [0.5, "over 0.5 m"]] },
  age: { of: (line) => line.age, bands: [[0, "under a week"], [7, "under a month"], [30, "under a year"], [365, "over a year"]] },
};

function qualityColour(line) {
  const { of, bands } = MEASURES[byId("measure").value];
  return of(line) === null ? NO_VALUE : BAND_COLOURS[bands.findLastIndex(([least]) => of(line) >= least)];
}

function styleOf(line, scale) {
  const style = { colour: data.classes[line.name], ...STYLES[line.layer] };
  // Close up, detections overlap less, and need more ink to be seen.
  if (line.layer === "detections") style.alpha = Math.min(0.4, style.alpha + scale / 80);
  if (line.layer === "quality") style.colour = qualityColour(line);
  if (line.marking?.includes("dashed") && !line.marking.includes("solid")) style.dash = DASHED;
  style.width *= (line.weight ?? 1) * (line.marking?.includes("_") ? 2 : 1);
  return Object.assign(style, line.role === "old" && OLD, line.colour === "yellow" && YELLOW);
}

// What the switches of layers and classes do not already show.
function legendKeys() {
  const shown = layers.filter((layer) => layer.on).flatMap((layer) => layer.lines);
  const some = (test, ...keys) => (shown.some(test) ? keys : []);
  const bands = MEASURES[byId("measure").value].bands.map(([, name], i) => [name, { colour: BAND_COLOURS[i], width: 9 }]);
  return [
    ...some((line) => line.marking?.endsWith("dashed"), ["dashed paint", { dash: DASHED }]),
    ...some((line) => line.marking?.includes("_"), ["double paint", { width: 5 }]),
    ...some((line) => line.colour === "yellow", ["yellow paint", YELLOW]),
    ...some((line) => line.weight, ["wider: more vehicles", { colour: data.colours.centerline, width: 6 }]),
    ...(changes.length ? [["old line", { ...STYLES.changes, ...OLD }], ["new line", STYLES.changes]] : []),
    ...(changes.length ? [[STYLES.evidence.label, STYLES.evidence]] : []),
    ...some((line) => line.layer === "quality", ...bands, ["not known", { colour: NO_VALUE, width: 9 }]),
    ...(data.places.length + data.faults.length ? [["ring: a listed place", STYLES.places]] : []),
    [STYLES.selected.label, STYLES.selected],
  ];
}
