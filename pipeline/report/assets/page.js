// What all pages share. A user's text reaches the page only as text nodes, or through `plain`.
"use strict";

const DATA = JSON.parse(document.getElementById("data").textContent);
const LINE_COLOURS = ["#1f63b5", "#6fa8dc", "#2b8a6e", "#444f5a"];
const REJECTED = "#d1323b";
const CORRECTED = "#e08a00";
const REASON_COLOURS = {
  change: REJECTED, spread: "#8e5bb5", crossed: "#e08a00", repeated: "#2b8a6e",
  monotonic: "#1f63b5", time_reversal: "#a8683a", out_of_domain: "#d46aa8", missing: "#7d8894",
};

const byId = (id) => document.getElementById(id);
const whole = (number) => number.toLocaleString("en-US");
const percent = (part, all) => `${(all ? (100 * part) / all : 0).toFixed(2)}%`;

/** Text for a Plotly label, which would otherwise read tags in it. */
const plain = (text) => String(text).replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);

/** A time in UTC, to the nanosecond if it has any. */
function timeText(ms, ns = 0) {
  if (ms === null || Number.isNaN(ms)) return "no time";
  const fine = String(ns).padStart(6, "0").replace(/(000)+$/, "");
  return new Date(ms).toISOString().slice(0, -1).replace("T", " ") + fine;
}

function plot(target, traces, layout = {}) {
  const axis = { gridcolor: "#edf0f3", zeroline: false, automargin: true, ticks: "outside", tickcolor: "white" };
  const look = {
    margin: { l: 64, r: 16, t: 28, b: 44 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1d2733" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    ...layout,
    xaxis: { ...axis, ...layout.xaxis },
    yaxis: { ...axis, ...layout.yaxis },
  };
  // The buttons are listed so that none appears which would send the data elsewhere.
  const modeBarButtons = [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d", "toImage"]];
  const config = { responsive: true, displaylogo: false, doubleClick: "autosize", modeBarButtons };
  return Plotly.react(target, traces, look, config);
}

/** Fill a table. A row is its `cells`, and perhaps an `action` and whether it is `chosen`. */
function fillTable(table, headings, rows) {
  table.replaceChildren();
  const head = table.createTHead().insertRow();
  for (const text of headings) head.appendChild(document.createElement("th")).append(text);
  const body = table.createTBody();
  for (const { cells, action, chosen } of rows) {
    const row = body.insertRow();
    for (const cell of cells) row.insertCell().append(cell);
    row.classList.toggle("chosen", Boolean(chosen));
    if (!action) continue;
    row.tabIndex = 0;
    row.onmousedown = action; // a live table may be refilled before the button comes up
    row.onkeydown = (event) => event.key === "Enter" && action();
  }
  if (!rows.length) body.insertRow().insertCell().append("None");
}

/** A percentage on a bar, whose full length stands for the share `most`. */
function shareBar(part, all, most) {
  const bar = document.createElement("span");
  const length = part ? (100 * part) / all / most : 0;
  bar.className = "share";
  bar.textContent = percent(part, all);
  bar.style.background = `linear-gradient(90deg, #f6c9cc ${length}%, transparent ${length}%)`;
  return bar;
}

/** The table of instruments that match the search box, the most often rejected first. */
function fillInstruments(instruments, chosen, choose, extra = { headings: [], cells: () => [] }) {
  const share = (each) => each.rejected / (each.ticks || 1);
  const wanted = byId("search").value.toLowerCase();
  const found = instruments.filter((each) => each.name.toLowerCase().includes(wanted));
  found.sort((a, b) => share(b) - share(a));
  const rows = found.slice(0, 200).map((each) => ({
    cells: [
      each.name, whole(each.ticks), whole(each.rejected),
      shareBar(each.rejected, each.ticks, share(found[0])), whole(each.corrected),
      ...extra.cells(each),
    ],
    action: () => choose(each),
    chosen: each.name === chosen,
  }));
  if (found.length > 200) rows.push({ cells: [`${whole(found.length - 200)} more: search for them`] });
  const headings = ["Instrument", "Ticks", "Rejected", "Rate", "Corrected", ...extra.headings];
  fillTable(byId("instruments"), headings, rows);
}
