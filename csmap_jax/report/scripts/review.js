// The list of changes, and the card on which one is accepted or rejected.

let lastReviewed = -1;
const evidenceOf = (change) => (change.decoded ??= change.evidence.map((item) => decode(item, "evidence")));
const linkTo = (change) => `${location.href.split("#")[0]}#change=${encodeURIComponent(change.feature.id)}`;

function review(change) {
  showBox(around(change.lines.map((line) => line.box)), 12);
  select(change.lines[0]);
}

function step(by) {
  const index = lastReviewed < 0 && by < 0 ? changes.length - 1 : lastReviewed + by;
  if (changes.length) review(changes[Math.max(0, Math.min(changes.length - 1, index))]);
}

// Accepting or rejecting goes on to the next change. Undo takes back this one's decision, or else the last one's.
const decided = [];

function decide(decision) {
  const current = selection.change;
  const isDecided = (change) => ["accepted", "rejected"].includes(statusOf(change));
  const change = decision || (current && isDecided(current)) ? current : decided.findLast(isDecided);
  if (!change || (decision === "accepted" && givenStatus(change) === "unsafe")) return;
  record(change, decision);
  decided.push(change);
  showStatuses();
  if (decision) step(1);
  else review(change);
}

function showStatuses() {
  for (const change of changes) {
    change.row.dataset.status = statusOf(change);
    change.row.lastChild.textContent = `${statusOf(change)} ${change.lines[0].confidence.toFixed(2)}`;
  }
  const open = changes.filter((change) => statusOf(change) === "proposed").length;
  byId("change-count").textContent = `${changes.length}, ${open} to decide`;
}

// The parts of the page that follow the selected change.
function showVerdict() {
  const { change } = selection;
  byId("verdict").hidden = byId("share").hidden = !change;
  for (const { row } of changes) row.setAttribute("aria-current", row === change?.row);
  if (!change) return;
  lastReviewed = changes.indexOf(change);
  byId("change-list").scrollTop = change.row.offsetTop - 2 * change.row.offsetHeight;
  byId("change-title").textContent = `${lastReviewed + 1}. ${change.title}: ${statusOf(change)}`;
  byId("accept").disabled = givenStatus(change) === "unsafe";
  byId("accept").ariaPressed = statusOf(change) === "accepted";
  byId("reject").ariaPressed = statusOf(change) === "rejected";
  byId("coordinates").value = change.coordinates;
  byId("link").value = linkTo(change);
  history.replaceState(null, "", linkTo(change));
}

function copy(id) {
  byId(id).select();
  document.execCommand("copy"); // The newer clipboard API is missing on pages served over plain HTTP.
}

function followLink() {
  const id = new URLSearchParams(location.hash.slice(1)).get("change");
  const change = changes.find((one) => one.feature.id === id);
  if (change) review(change);
  else if (id) byId("change-list").before(element("div", `This run has no change ${id}.`));
}

function buildReview() {
  byId("changes").hidden = !changes.length;
  for (const change of changes) {
    change.row = element("button", change.title, element("small"));
    change.row.onclick = () => review(change);
  }
  fillList("change-list", changes.map((change) => change.row));
  const actions = {
    accept: () => decide("accepted"),
    reject: () => decide("rejected"),
    undo: () => decide(null),
    previous: () => step(-1),
    next: () => step(1),
    download: downloadDecisions,
    "copy-link": () => copy("link"),
    "copy-coordinates": () => copy("coordinates"),
  };
  for (const [id, action] of Object.entries(actions)) byId(id).onclick = action;
  window.onstorage = () => {
    loadDecisions();
    showStatuses();
  };
  window.onstorage();
  window.onhashchange = followLink;
  followLink();
}
