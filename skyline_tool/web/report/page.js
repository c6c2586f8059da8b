// Lists and charts. Users' text only ever becomes a text node, or a label escaped for Plotly.
"use strict";

const ROWS_AT_ONCE = 200, FEW_ROWS = 12;

function element(tag, parent, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function drawCharts(parent, charts) {
  const grid = element("div", parent, { className: "charts" });
  const plots = charts.map((chart) => {
    const figure = element("figure", grid);
    element("h3", figure, { textContent: chart.title });
    return element("div", figure, { className: "plot" });
  });
  const legend = { orientation: "h", x: 0, y: 1, yanchor: "bottom" };
  const look = { margin: { t: 28, r: 12, b: 40, l: 50 }, font: { size: 11 }, hovermode: "closest", legend };
  const config = { displaylogo: false, responsive: true, modeBarButtons: [["toImage"]] };
  charts.forEach((chart, n) => Plotly.newPlot(plots[n], chart.data, { ...look, ...chart.layout }, config));
}

function drawDetail(parent, title, detail) {
  parent.querySelectorAll(".plot").forEach((plot) => Plotly.purge(plot));
  parent.replaceChildren();
  element("h3", parent, { textContent: title });
  if (detail?.why) element("p", parent, { className: "note", textContent: detail.why });
  if (!detail) {
    const textContent = "Only the first rows are drawn, to keep this file small. The review shows all precursors.";
    element("p", parent, { className: "note", textContent });
  } else if (detail.charts) {
    drawCharts(parent, detail.charts);
  } else {
    drawChromatograms(parent, detail);
  }
}

// Empty cells come last in either direction.
function compare(one, other, direction) {
  if (one === null || other === null) return (one === null) - (other === null);
  return direction * (typeof one === "number" ? one - other : one.localeCompare(other));
}

function drawListing(parent, { columns, rows, details, total }) {
  const browser = element("div", parent, { className: "browser" });
  const list = element("div", browser);
  const detail = details.length ? element("div", browser, { className: "detail" }) : null;
  const search = element("input", list, { type: "search", placeholder: "Search", ariaLabel: "Search" });
  const count = element("p", list, { className: "note" });
  const scroller = element("div", list, { className: "rows" });
  const table = element("table", scroller, { className: columns.length < 3 ? "short" : "" });
  search.hidden = count.hidden = !detail && rows.length < FEW_ROWS;
  const head = table.createTHead().insertRow();
  const body = table.createTBody();
  const texts = rows.map((row) => row.join("\n").toLowerCase());
  const order = rows.map((_, n) => n);
  let found = order;

  function choose(line, n) {
    body.querySelector(".chosen")?.classList.remove("chosen");
    line.classList.add("chosen");
    if (detail) drawDetail(detail, details[n]?.title ?? String(rows[n][0]), details[n]);
  }

  function showMore() {
    for (const n of found.slice(body.rows.length, body.rows.length + ROWS_AT_ONCE)) {
      const line = element("tr", body, { tabIndex: 0, onfocus: () => choose(line, n) });
      for (const cell of rows[n]) element("td", line, { textContent: cell ?? "", title: cell ?? "" });
    }
  }

  function refresh() {
    const words = search.value.toLowerCase().split(/\s+/);
    found = order.filter((n) => words.every((word) => texts[n].includes(word)));
    const rest = total > rows.length ? `; the tables have all ${total.toLocaleString("en")}` : "";
    count.textContent = `${found.length.toLocaleString("en")} of ${rows.length.toLocaleString("en")}${rest}`;
    body.replaceChildren();
    showMore();
    if (found.length) choose(body.rows[0], found[0]);
    else detail?.replaceChildren();
  }

  columns.forEach((name, column) => {
    const cell = element("th", head);
    element("button", cell, { textContent: name }).onclick = () => {
      const direction = cell.ariaSort === "ascending" ? -1 : 1;
      for (const other of head.cells) other.ariaSort = null;
      cell.ariaSort = direction > 0 ? "ascending" : "descending";
      order.sort((a, b) => compare(rows[a][column], rows[b][column], direction) || a - b);
      refresh();
    };
  });
  search.oninput = refresh;
  scroller.onscroll = () => {
    if (scroller.scrollTop + 2 * scroller.clientHeight > scroller.scrollHeight) showMore();
  };
  body.onkeydown = (event) => {
    const step = { ArrowDown: "nextSibling", ArrowUp: "previousSibling" }[event.key];
    if (!step) return;
    event.preventDefault();
    event.target[step]?.focus();
  };
  refresh();
  return browser;
}

JSON.parse(document.getElementById("data").textContent).forEach(({ listing, charts }, n) => {
  const section = document.getElementById(`section${n}`);
  const browser = listing && drawListing(section, listing);
  if (charts.length) drawCharts(browser && charts.length === 1 ? browser : section, charts);
});
