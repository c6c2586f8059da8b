// One precursor's chromatograms, a small panel for each run and label. Plain SVG, because Plotly
// takes a second for two dozen panels and a reviewer steps through hundreds of precursors.
"use strict";

const COLOURS = ["#1f6fb2", "#d9730d", "#2a9250", "#c62f3e", "#8456b8", "#8c564b", "#d45fae", "#4f5560", "#9a9a12", "#12a3b4", "#6b8fe0", "#d4a017"];
const WIDTH = 240, TOP = 13, BOTTOM = 100;

function shape(tag, parent, attributes, text = "") {
  const node = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function drawPanel(parent, panel, transitions) {
  const figure = element("figure", parent);
  const caption = element("figcaption", figure);
  element("b", caption, { textContent: `${panel.name} ` });
  element("span", caption, { textContent: panel.verdict, className: panel.good ? "" : "warn" });
  const svg = shape("svg", figure, { class: "panel", viewBox: `0 0 ${WIDTH} ${BOTTOM + 14}` });
  const [first, last] = panel.minutes;
  const x = (time) => (WIDTH * (time - first)) / (last - first);
  for (const kind of ["new", "old"]) {
    const [start, end] = panel[kind];
    if (start === null) continue;
    const box = { class: kind, x: x(start), width: x(end) - x(start), y: TOP, height: BOTTOM - TOP };
    shape("title", shape("rect", svg, box), {}, `${kind}: ${start} to ${end} min`);
  }
  // A huge dropped trace or precursor would flatten the ones that count, so it runs off the top.
  const kept = panel.heights.filter((_, j) => !transitions[j].dropped && !transitions[j].ms1);
  const ceiling = Math.min(Math.max(...panel.heights), 2 * Math.max(0, ...kept) || Infinity) || 1;
  const levels = Uint8Array.from(atob(panel.levels), (letter) => letter.charCodeAt(0));
  const count = levels.length / transitions.length;
  transitions.forEach((transition, j) => {
    const points = Array.from(levels.subarray(j * count, (j + 1) * count), (level, t) => {
      const share = Math.min(((level / 255) ** 2 * panel.heights[j]) / ceiling, 1);
      return `${(WIDTH * t) / (count - 1)},${BOTTOM - (BOTTOM - TOP) * share}`;
    });
    const style = { stroke: COLOURS[j], class: transition.dropped ? "dropped" : "" };
    shape("title", shape("polyline", svg, { points: points.join(" "), ...style }), {}, transition.name);
  });
  shape("text", svg, { x: 0, y: 9 }, ceiling.toExponential(1));
  shape("text", svg, { x: 0, y: BOTTOM + 11 }, first.toFixed(2));
  shape("text", svg, { x: WIDTH, y: BOTTOM + 11, "text-anchor": "end" }, `${last.toFixed(2)} min`);
}

function drawChromatograms(parent, { transitions, panels, left_out }) {
  const legend = element("p", parent, { className: "legend" });
  transitions.forEach(({ name, dropped, reason }, j) => {
    const item = element("span", legend);
    item.style.color = COLOURS[j];
    element("b", item, { textContent: name, className: dropped ? "dropped" : "" });
    if (dropped) item.append(` (${reason})`);
  });
  if (left_out) element("span", legend, { className: "note", textContent: left_out });
  const grid = element("div", parent, { className: "panels" });
  for (const panel of panels) drawPanel(grid, panel, transitions);
}
