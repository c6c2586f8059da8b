// A card for each run: its chromatograms, with boundaries to drag. Two labels mirror each other.
import { colour, element, short } from "./dom.js";

const DRAG_PX = 4; // a shorter move is a click
const LEVELS = 65535;
const STATUS_WORDS = {
  found: "",
  unchanged: "",
  "expected time": "not seen",
  "expected outside the chromatogram": "outside",
  "left in doubt": "in doubt",
  "left: labels elute apart": "labels apart",
  "set by hand": "by hand",
};

export function drawCards(parent, precursor, { choose, draw }) {
  const { panels, labels } = precursor;
  const zoom = panels.length <= 3 ? 3 : panels.length <= 6 ? 2 : panels.length <= 9 ? 1.4 : 1;
  parent.style.setProperty("--card", zoom > 1 ? "260px" : "200px");
  parent.replaceChildren();
  const height = labels.length * (labels.length > 1 ? 58 : 84) * zoom;
  const plots = panels.map((panel) => addCard(parent, precursor, panel, height));
  const width = plots[0].clientWidth; // one layout for all
  plots.forEach((plot, n) => {
    paint(element("canvas", plot), width, height, precursor, panels[n]);
    allowDragging(plot, precursor, panels[n], choose, draw);
  });
}

function addCard(parent, { runs, peaks, labels }, { run, minutes }, height) {
  const state = runs.decision[run] ? "decided" : runs.needs_look[run] ? "look" : "";
  const card = element("div", parent, { className: `card ${state}` });
  card.dataset.run = run;
  const head = element("p", card);
  element("b", head, { textContent: runs.name[run], title: runs.name[run] });
  const word = runs.decision[run] || (STATUS_WORDS[runs.status[run]] ?? runs.status[run]) || runs.change[run];
  element("span", head, { className: "word", textContent: word, title: runs.status[run] });
  const plot = element("div", card, { className: "plot" });
  plot.style.height = `${height}px`;
  const ends = element("p", card, { className: "ends" });
  element("span", ends, { textContent: minutes[0].toFixed(2) });
  element("span", ends, { textContent: `${minutes[1].toFixed(2)} min` });
  const foot = element("p", card);
  const own = peaks[run];
  const failed = own.findIndex((peak) => peak && !peak.usable);
  const which = labels.length > 1 && own.some((peak) => peak?.usable) ? `${labels[failed]}: ` : "";
  const verdict = failed < 0 ? own.find(Boolean).verdict : which + own[failed].verdict;
  element("span", foot, { textContent: verdict, title: verdict, className: failed < 0 ? "" : "warn" });
  const isPair = own.length === 2 && own[0] && own[1]?.area > 0;
  const figure = isPair ? `ratio ${short(own[0].area / own[1].area)}` : short(own.find(Boolean).area);
  element("span", foot, { className: "word area", textContent: figure });
  return plot;
}

function paint(canvas, width, height, { labels, transitions, runs }, panel) {
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "10px system-ui, sans-serif";
  const bytes = Uint8Array.from(atob(panel.levels), (letter) => letter.charCodeAt(0));
  const levels = new Uint16Array(bytes.buffer);
  const points = levels.length / labels.length / transitions.length;
  const band = height / labels.length;
  const x = (time) => width * shareOf(time, panel);
  labels.forEach((name, label) => {
    const [start, end] = panel.bounds[label];
    pen.fillStyle = "#1f6fb222";
    if (start !== null) pen.fillRect(x(start), label * band, x(end) - x(start), band);
    for (const time of panel.given[label].filter((one) => one !== null)) {
      pen.beginPath();
      pen.lineTo(x(time), label * band);
      pen.lineTo(x(time), (label + 1) * band);
      stroke(pen, "#333", [2, 3], 1);
    }
    const isMirrored = labels.length === 2 && label === 1;
    const [base, reach] = isMirrored ? [band + 0.5, band - 12] : [(label + 1) * band - 0.5, 12 - band];
    const heights = panel.heights[label];
    const ceiling = ceilingOf(heights, transitions);
    transitions.forEach((transition, j) => {
      if (!heights[j]) return;
      const first = (label * transitions.length + j) * points;
      pen.beginPath();
      for (let t = 0; t < points; t++) {
        const share = Math.min((levels[first + t] * heights[j]) / LEVELS / ceiling, 1);
        pen.lineTo((width * t) / (points - 1), base + reach * share);
      }
      stroke(pen, colour(j), transition.quantitative ? [] : [3, 2], transition.counts ? 1 : 0.35);
    });
    pen.fillStyle = "#5a6270";
    const caption = `${labels.length > 1 ? `${name} ` : ""}${short(ceiling)}`;
    pen.fillText(caption, 1, isMirrored ? height - 2 : label * band + 9);
  });
  if (runs.expected[panel.run] !== null) {
    const at = x(runs.expected[panel.run]);
    pen.fill(new Path2D(`M${at - 4} 0h8l-4 6z`));
  }
}

// A huge dropped trace or precursor would flatten the ones that count, so it runs off the top.
function ceilingOf(heights, transitions) {
  const kept = heights.filter((_, j) => transitions[j].quantitative && transitions[j].counts);
  return Math.min(Math.max(...heights), 1.5 * Math.max(0, ...kept) || Infinity) || 1;
}

function stroke(pen, style, dashes, alpha) {
  Object.assign(pen, { strokeStyle: style, globalAlpha: alpha, lineWidth: 1.2, lineJoin: "round" });
  pen.setLineDash(dashes);
  pen.stroke();
  pen.globalAlpha = 1;
}

const shareOf = (time, { minutes: [first, last] }) => (time - first) / (last - first);

function allowDragging(plot, { runs, labels }, panel, choose, draw) {
  const box = element("div", plot, { className: "now" });
  const edges = ["start", "end"].map((side) => element("div", box, { className: `edge ${side}` }));
  const bounds = runs.bounds[panel.run];
  function place(one, other) {
    box.hidden = one === null;
    box.style.left = `${100 * shareOf(Math.min(one, other), panel)}%`;
    box.style.right = `${100 - 100 * shareOf(Math.max(one, other), panel)}%`;
  }
  function timeAt({ clientX }) {
    const { left, width } = plot.getBoundingClientRect();
    const [first, last] = panel.minutes;
    return first + (last - first) * Math.min(Math.max((clientX - left) / width, 0), 1);
  }
  place(...bounds);
  plot.parentNode.onpointerdown = () => choose(panel.run);
  plot.onpointerdown = (down) => {
    if (down.button) return;
    down.stopPropagation();
    const { top, height } = plot.getBoundingClientRect();
    choose(panel.run, Math.min(Math.floor(((down.clientY - top) / height) * labels.length), labels.length - 1));
    const side = edges.indexOf(down.target);
    const fixed = side < 0 ? timeAt(down) : bounds[1 - side];
    const isDrag = (event) => Math.abs(event.clientX - down.clientX) >= DRAG_PX;
    plot.setPointerCapture(down.pointerId);
    plot.onpointermove = (event) => (isDrag(event) ? place(fixed, timeAt(event)) : place(...bounds));
    plot.onpointerup = plot.onpointercancel = (event) => {
      plot.onpointermove = plot.onpointerup = plot.onpointercancel = null;
      place(...bounds); // until the server has saved the new ones
      if (event.type === "pointerup" && isDrag(event)) draw(panel.run, [fixed, timeAt(event)], event.shiftKey);
    };
  };
}
