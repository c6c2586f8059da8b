// Beside the cards: the transitions, the chosen run's figures and spectrum, and all runs at a glance.
import { byId, colour, element, shape, short } from "./dom.js";

const WIDTH = 296, HEIGHT = 112, LEFT = 40, TOP = 6, BOTTOM = 98;
const BLUE = "#1f6fb2", ORANGE = "#d9730d", GREY = "#9aa3b1";
const LABEL_COLOURS = [BLUE, "#c62f3e", "#2a9250", "#8456b8", "#8c564b"];

export function drawTransitions({ transitions }, tick) {
  byId("transitions").replaceChildren();
  transitions.forEach(({ name, mz, quantitative, reason, decision }, j) => {
    const row = element("label", byId("transitions"), { title: mz === null ? "" : `m/z ${mz}` });
    element("kbd", row, { textContent: j < 10 ? (j + 1) % 10 : "" });
    element("input", row, { type: "checkbox", checked: quantitative }).onclick = (event) => {
      event.preventDefault(); // until the server has saved it
      tick(j);
    };
    element("b", row, { textContent: name }).style.color = colour(j);
    const why = reason.endsWith("left as it was") || reason === "set in review" ? "" : reason;
    element("span", row, { textContent: [why, decision === "rejected" ? "as in the document" : decision].filter(Boolean).join(", ") });
  });
}

export function drawRun(precursor, run, label, choose) {
  byId("chosen").textContent = precursor.runs.name[run];
  drawFacts(precursor, run, label);
  drawSpectrum(precursor, precursor.panels.find((panel) => panel.run === run));
  drawTimes(precursor, run, choose);
  drawAreas(precursor, run, choose);
}

function drawFacts({ labels, peaks }, run, label) {
  const table = byId("facts");
  table.replaceChildren();
  function addRow(name, texts) {
    if (texts.every((text) => !text || text === "–")) return null;
    const row = table.insertRow();
    for (const textContent of [name, ...texts]) element("td", row, { textContent });
    return row;
  }
  if (labels.length > 1) addRow("", labels).cells[label + 1].className = "chosen";
  const numbers = { Area: "area", "Area before": "given_area", Quantity: "quantity", "q-value": "q", Quality: "quality" };
  for (const [name, key] of Object.entries(numbers)) addRow(name, peaks[run].map((peak) => short(peak?.[key] ?? null)));
  const { verdict = "no chromatogram", flaws = "", usable = false } = peaks[run][label] ?? {};
  const hint = verdict.endsWith("not scored") ? " Press U to use it." : "";
  byId("verdict").replaceChildren();
  element("b", byId("verdict"), { textContent: `${verdict[0].toUpperCase()}${verdict.slice(1)}.${hint}`, className: usable ? "" : "warn" });
  if (flaws) byId("verdict").append(` Flaws: ${flaws}.`);
}

// The figure is hidden if it would say nothing.
function chart(id, title, isWorthDrawing) {
  const figure = Object.assign(byId(id), { hidden: !isWorthDrawing });
  figure.replaceChildren();
  if (!isWorthDrawing) return null;
  element("figcaption", figure, { textContent: title });
  return shape("svg", figure, { viewBox: `0 0 ${WIDTH} ${HEIGHT}` });
}

function addKey(svg, entries) {
  const text = shape("text", svg, { x: WIDTH - 2, y: HEIGHT - 2, "text-anchor": "end" });
  for (const [name, fill] of entries) shape("tspan", text, {}, `\u2003${name}`).style.fill = fill;
}

// Areas point up, a bar for each label, and the library points down. Each is scaled to its tallest.
function drawSpectrum({ transitions, labels }, { areas }) {
  const ions = [...transitions.keys()].filter((j) => transitions[j].counts);
  ions.sort((one, other) => transitions[one].mz - transitions[other].mz);
  const library = transitions.map((one) => one.library);
  const hasLibrary = ions.some((j) => library[j] > 0);
  const title = hasLibrary ? "Areas against the library spectrum" : "Areas of the transitions";
  const svg = chart("spectrum", title, ions.length > 1);
  if (!svg) return;
  const base = hasLibrary ? (TOP + BOTTOM) / 2 : BOTTOM;
  const slot = (WIDTH - LEFT) / ions.length;
  const width = Math.min((0.7 * slot) / labels.length, 12);
  function addBars(values, place, reach, opacity) {
    const tallest = Math.max(...ions.map((j) => values[j] ?? 0)) || 1;
    ions.forEach((j, n) => {
      const height = (Math.abs(reach) * (values[j] ?? 0)) / tallest;
      const x = LEFT + slot * (n + 0.5) + width * (place - 0.5);
      const bar = shape("rect", svg, { x, y: reach < 0 ? base - height : base, width: width - 1, height, fill: colour(j), opacity });
      shape("title", bar, {}, `${transitions[j].name}: ${short(values[j])}`);
    });
  }
  areas.forEach((own, label) => addBars(own, label - (labels.length - 1) / 2, TOP - base, label % 2 ? 0.5 : 1));
  if (hasLibrary) addBars(library, 0, BOTTOM - base, 0.75);
  shape("line", svg, { x1: LEFT, x2: WIDTH, y1: base, y2: base, stroke: GREY });
  labels.slice(0, 2).forEach((name, n) => {
    shape("text", svg, { x: 0, y: TOP + 12 + 11 * n, opacity: n ? 0.6 : 1 }, labels.length > 1 ? name.slice(0, 7) : "found");
  });
  if (hasLibrary) shape("text", svg, { x: 0, y: BOTTOM - 6 }, "library");
  ions.forEach((j, n) => {
    const { name } = transitions[j];
    if (6 * name.length < slot) shape("text", svg, { x: LEFT + slot * (n + 0.5), y: HEIGHT - 2, "text-anchor": "middle" }, name);
  });
}

// Runs lie along x, and a click chooses one. A series is one path, since there may be thousands.
function acrossRuns(svg, runCount, run, values, choose, format) {
  const known = values.filter((value) => value !== null && Number.isFinite(value));
  const [low, high] = [known.reduce((a, b) => Math.min(a, b)), known.reduce((a, b) => Math.max(a, b))];
  const slot = (WIDTH - LEFT) / runCount;
  const x = (n) => LEFT + slot * (n + 0.5);
  const y = (value) => BOTTOM - 3 - (BOTTOM - TOP - 6) * (high > low ? (value - low) / (high - low) : 0.5);
  shape("rect", svg, { x: x(run) - Math.max(slot, 2) / 2, y: TOP, width: Math.max(slot, 2), height: BOTTOM - TOP, fill: "#d9e9f9" });
  for (const value of new Set([low, high])) shape("text", svg, { x: 0, y: y(value) + 3 }, format(value));
  svg.onclick = ({ clientX }) => {
    const { left, width } = svg.getBoundingClientRect();
    choose(Math.min(Math.max(Math.floor((((clientX - left) / width) * WIDTH - LEFT) / slot), 0), runCount - 1));
  };
  return (spans, stroke, width, shift = 0) => {
    const d = spans.map(([from, to], n) => (from === null ? "" : `M${x(n) + shift * Math.min(slot, 14)} ${y(from)}V${y(to)}`));
    shape("path", svg, { d: d.join(""), stroke, "stroke-width": Math.max(Math.min(width, slot / 2), 1.2), "stroke-linecap": "round" });
  };
}

function drawTimes({ runs }, run, choose) {
  const values = [...runs.bounds.flat(), ...runs.given.flat()];
  const svg = chart("times", "Time across runs (min)", runs.name.length > 1 && values.some((time) => time !== null));
  if (!svg) return;
  const add = acrossRuns(svg, runs.name.length, run, [...values, ...runs.expected], choose, (time) => time.toFixed(2));
  add(runs.given, GREY, 3, -0.2);
  add(runs.bounds, BLUE, 3, 0.2);
  add(runs.expected.map((time) => [time, time]), ORANGE, 5, 0.2);
  addKey(svg, [["before", GREY], ["now", BLUE], ["expected", ORANGE]]);
}

function drawAreas({ peaks, labels }, run, choose) {
  const logOf = (peak) => (peak?.area > 0 ? Math.log10(peak.area) : null);
  const values = peaks.flat().map(logOf);
  const svg = chart("areas", "Area across runs (log scale)", peaks.length > 1 && values.some((value) => value !== null));
  if (!svg) return;
  const add = acrossRuns(svg, peaks.length, run, values, choose, (value) => short(10 ** value));
  const dots = (label, isUsable) => peaks.map((own) => Array(2).fill(own[label]?.usable === isUsable ? logOf(own[label]) : null));
  const key = labels.map((name, label) => [labels.length > 1 ? name : "usable", LABEL_COLOURS[label % LABEL_COLOURS.length]]);
  key.forEach(([, fill], label) => {
    add(dots(label, false), GREY, 4);
    add(dots(label, true), fill, 6);
  });
  addKey(svg, [...key.slice(0, 4), ["not usable", GREY]]);
}
