// A person's decisions: kept in the browser, and downloaded as the file that --decisions reads.

// Each decision has its own entry, so that two tabs of one report do not overwrite each other's. An entry also
// holds the status that it replaced, and lapses once a new run has given the change another.
const storageKey = (change) => `csmap:${location.pathname}:${change.feature.id}`;
const givenStatus = (change) => change.feature.properties.status;
const statusOf = (change) => change.decision ?? givenStatus(change);
let unsaved = false;

function loadDecisions() {
  try {
    for (const change of changes) {
      const [decision, replaced] = JSON.parse(localStorage.getItem(storageKey(change))) ?? [];
      change.decision = replaced === givenStatus(change) ? decision : null;
    }
  } catch {
    byId("unsaved").hidden = false;
  }
}

// With null, takes a decision back: one of an earlier run becomes a proposal again.
function record(change, decision) {
  change.decision = decision ?? (["accepted", "rejected"].includes(givenStatus(change)) ? "proposed" : null);
  try {
    localStorage.setItem(storageKey(change), JSON.stringify([change.decision, givenStatus(change)]));
  } catch {
    byId("unsaved").hidden = !(unsaved = true);
  }
}

function downloadDecisions() {
  const features = changes
    .filter((change) => change.decision || ["accepted", "rejected"].includes(givenStatus(change)))
    .map((change) => {
      const { kind, class: name } = change.feature.properties;
      return { ...change.feature, properties: { kind, class: name, status: statusOf(change) } };
    });
  const file = new Blob([JSON.stringify({ ...data.collection, features }, null, 1)], { type: "application/geo+json" });
  Object.assign(element("a"), { href: URL.createObjectURL(file), download: "decisions.geojson" }).click();
  unsaved = false;
}

window.onbeforeunload = (event) => void (unsaved && event.preventDefault());
