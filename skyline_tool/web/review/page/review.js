// The page's state, its requests and its keys. It shows only what the server has saved.
import { drawCards } from "./cards.js";
import { byId, count, element } from "./dom.js";
import { drawRun, drawTransitions } from "./side.js";

const STATUS_MS = 1500;
const STOPPED = "The review has stopped. Every decision that the page showed is saved. To go on, choose Review results again.";
const TABLES = {
  current: "Tables are up to date",
  behind: "Saved. The tables follow when you pause",
  updating: "Saved. Updating the tables…",
  failed: "Saved, but not in the tables.",
};

const [analyte = null, run = null] = location.hash.slice(1).split(",").filter(Boolean).map(Number);
const place = { analyte, run, words: "", undecided: false, whole: false };
let shown, label = 0, waiting = 0, queue = Promise.resolve(), isOver = false;

// One after another, so that each key acts on what the one before it has left.
function inTurn(task) {
  document.body.ariaBusy = ++waiting > 0;
  queue = queue.then(() => isOver || task()).catch(fail).then(() => (document.body.ariaBusy = --waiting > 0));
}

function fail(error) {
  if (isOver) return;
  byId("notice").textContent = error.message;
}

async function ask(path, body) {
  const options = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(path, options).catch(() => end(STOPPED));
  const reply = await response.json();
  if (!response.ok) throw new Error(reply.error);
  return reply;
}

function end(text) {
  if (!isOver) {
    document.querySelectorAll("nav, main, aside, header > :not(h1)").forEach((part) => part.remove());
    element("p", document.body, { className: "over", textContent: text });
  }
  isOver = true;
  throw new Error(text);
}

async function go(change) {
  render(await ask("show", { ...place, ...change }), change);
}

async function decide(kind, details = {}) {
  render(await ask("decide", { place, action: { kind, run: place.run, label, ...details } }));
  watchTables();
}

function render(reply, change = {}) {
  if (reply.analyte !== shown?.analyte) label = 0;
  shown = reply;
  const { precursor } = shown;
  Object.assign(place, change, { analyte: shown.analyte, run: precursor.run });
  byId("notice").textContent = shown.notice;
  byId("name").textContent = precursor.name;
  byId("about").textContent = [precursor.charge, precursor.mz && `m/z ${precursor.mz}`, ...precursor.proteins.slice(0, 3)].filter(Boolean).join(" · ");
  const [runs, first] = [precursor.runs.name.length, precursor.panels[0].run];
  byId("screens").hidden = precursor.panels.length === runs;
  byId("shown").textContent = `Runs ${count(first + 1)} to ${count(first + precursor.panels.length)} of ${count(runs)}`;
  drawList(shown.list);
  // A drag is of the precursor that was in view, whatever keys are still waiting.
  const here = (task) => inTurn(() => shown.analyte === reply.analyte && task());
  drawTransitions(precursor, (transition) => here(() => decide("tick", { transition })));
  drawCards(byId("cards"), precursor, {
    choose: (run, clicked) => here(() => chooseRun(run, clicked)),
    draw: (run, bounds_min, all_runs) => here(() => decide("draw", { run, bounds_min, all_runs })),
  });
  markChosen();
}

function drawList({ rows, start, found, total, decided }) {
  byId("list").replaceChildren();
  for (const row of rows) {
    const item = element("li", byId("list"), { onclick: () => inTurn(() => open(row.analyte)) });
    item.classList.toggle("decided", row.decided);
    item.classList.toggle("chosen", row.analyte === shown.analyte);
    element("b", item, { textContent: row.name + (row.charge ? ` ${row.charge > 0 ? "+" : ""}${row.charge}` : "") });
    element("span", item, { textContent: row.why, title: row.why });
  }
  document.querySelector("#list .chosen")?.scrollIntoView({ block: "nearest" });
  const range = found ? `${count(start + 1)}–${count(start + rows.length)} of ${count(found)}` : `None of ${count(total)}`;
  byId("count").textContent = `${range}, ${count(decided)} decided`;
}

function markChosen() {
  for (const card of byId("cards").children) card.classList.toggle("chosen", Number(card.dataset.run) === place.run);
  document.querySelector(".card.chosen").scrollIntoView({ block: "nearest" });
  drawRun(shown.precursor, place.run, label, (run) => inTurn(() => chooseRun(run)));
  history.replaceState(null, "", `#${place.analyte},${place.run}`);
}

const open = (analyte) => analyte !== null && go({ analyte, run: null });

async function chooseRun(run, newLabel = label) {
  if (!(run >= 0 && run < shown.precursor.runs.name.length)) return;
  label = newLabel;
  if (!shown.precursor.panels.some((panel) => panel.run === run)) return go({ run });
  place.run = run;
  markChosen();
}

function nextLook() {
  const { needs_look } = shown.precursor.runs;
  const later = needs_look.indexOf(true, place.run + 1);
  return chooseRun(later < 0 ? needs_look.indexOf(true) : later);
}

function redraw(startPoints, endPoints, all_runs = false) {
  const { bounds, step } = shown.precursor.runs;
  const [start, end] = bounds[place.run];
  if (start === null) throw new Error("This run has no peak. Drag to draw one.");
  return decide("draw", { bounds_min: [start + startPoints * step[place.run], end + endPoints * step[place.run]], all_runs });
}

const KEYS = {
  ArrowUp: () => open(shown.list.previous),
  ArrowDown: () => open(shown.list.next),
  PageUp: () => open(shown.list.previous_page),
  PageDown: () => open(shown.list.next_page),
  ArrowLeft: () => chooseRun(place.run - 1),
  ArrowRight: () => chooseRun(place.run + 1),
  Home: () => chooseRun(shown.precursor.panels[0].run - 1),
  End: () => chooseRun(shown.precursor.panels.at(-1).run + 1),
  n: nextLook,
  l: () => chooseRun(place.run, (label + 1) % shown.precursor.labels.length),
  Enter: () => decide("accept", { all_runs: true }).then(() => open(shown.list.next)),
  s: () => redraw(-1, 0),
  d: () => redraw(1, 0),
  f: () => redraw(0, -1),
  g: () => redraw(0, 1),
  e: () => redraw(0, 0, true),
  z: () => ask("undo", place).then(render).then(watchTables),
  w: () => go({ whole: !place.whole }),
  "/": () => byId("words").select(),
  "?": () => byId("keys").showModal(),
};
for (const [key, kind] of Object.entries({ a: "accept", r: "reject", u: "use", x: "exclude", c: "clear" })) {
  KEYS[key] = () => decide(kind);
  KEYS[key.toUpperCase()] = () => decide(kind, { all_runs: true });
}
for (let j = 0; j < 10; j++) KEYS[(j + 1) % 10] = () => decide("tick", { transition: j });

document.onkeydown = (event) => {
  if (isOver || byId("keys").open || event.altKey) return;
  if (event.target === byId("words")) {
    if (["Enter", "Escape", "ArrowDown"].includes(event.key)) event.target.blur();
    return;
  }
  // By Shift, and not by the letter's case: Caps Lock must not turn one run into all.
  const key = event.key.length > 1 ? event.key : event.shiftKey ? event.key.toUpperCase() : event.key.toLowerCase();
  const isOfBrowser = (event.ctrlKey || event.metaKey) && key !== "z";
  if (isOfBrowser || !Object.hasOwn(KEYS, key) || (key === "Enter" && event.target.tagName === "BUTTON")) return;
  event.preventDefault();
  // A held key only steps and nudges, and no faster than the page can show it.
  if (!event.repeat || (!waiting && /^(Arrow|Page|[sdfg]$)/.test(key))) inTurn(KEYS[key]);
};
for (const button of document.querySelectorAll("button")) {
  button.onmousedown = (event) => event.preventDefault(); // the keys stay the page's
  if (button.dataset.key) button.onclick = () => inTurn(KEYS[button.dataset.key]);
}

function filter() {
  const [words, undecided] = [byId("words").value, byId("undecided").checked];
  if (words !== place.words || undecided !== place.undecided) return go({ words, undecided, analyte: null, run: null });
}
byId("words").oninput = byId("undecided").onchange = () => inTurn(filter);
byId("finish").onclick = () =>
  inTurn(() => ask("finish", {}).then(() => end("All decisions are saved, and go into the tables now. Close this page, and choose Apply results.")));
window.onresize = () => inTurn(() => shown && render({ ...shown, precursor: { ...shown.precursor, run: place.run } }));

async function watchTables() {
  try {
    const { results, tables, error } = await ask("status");
    document.title = `SkyDIA review: ${results}`;
    byId("results").textContent = results;
    Object.assign(byId("tables"), { className: tables, textContent: `${TABLES[tables]} ${tables === "failed" ? error : ""}` });
  } catch (error) {
    fail(error);
  }
}
setInterval(() => isOver || watchTables(), STATUS_MS);
watchTables();
inTurn(() => go({}));
