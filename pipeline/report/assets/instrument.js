// The report's lower half: one instrument, zoomed from its overview down to its ticks.

const MAX_TICKS_UNPACKED = 200_000;
const LEAST_BAR_TICKS = 30;
const MAX_BARS = 150;
const NAMES = DATA.names;
const stores = Object.fromEntries(Object.entries(DATA.stores).map(([name, each]) => [name, new Store(each)]));
const total = (rows, field = "count") => rows.reduce((sum, row) => sum + row[field], 0);
const rejectedOf = (rows) => total(rows.filter((row) => row.reason));
const groups = (rows, field) => [...Map.groupBy(rows, (row) => row[field]).values()];
const span = (rows) => [Math.min(...rows.map((row) => row.first)), Math.max(...rows.map((row) => row.last))];
const reasonsIn = (rows) => [...new Set(rows.map((row) => row.reason))].filter(Boolean).sort((a, b) => a - b);
const toTheSecond = (ms) => timeText(ms).slice(0, 19);

let chosen;
let latestZoom = 0;

async function zoom(from = 0, to = Infinity) {
  const [instrument, turn] = [chosen, ++latestZoom];
  from = Math.max(Math.min(from, instrument.ticks - 3), -0.5);
  to = Math.min(Math.max(to, from + 2), instrument.ticks - 0.5);
  const ticks = await (to - from > MAX_TICKS_UNPACKED
    ? stores.overview.read(instrument.number)
    : stores.ticks.read(instrument.number, Math.floor(from), Math.ceil(to) + 1));
  if (turn !== latestZoom) return;
  await drawPrices(byId("prices"), ticks, DATA.lanes, NAMES, from, to);
  const count = Math.floor(to) - Math.ceil(from) + 1;
  byId("in-view").textContent = `${whole(count)} of ${whole(instrument.ticks)} ticks`;
}

function zoomAround([first, last], room) {
  byId("prices").scrollIntoView({ block: "nearest" });
  return zoom(first - room, last + room);
}

/** Join neighbouring intervals until each bar has enough ticks for its rate to mean something. */
function rateBars(rows) {
  const least = Math.max(LEAST_BAR_TICKS, total(rows) / MAX_BARS);
  const bars = [[]];
  for (const interval of groups(rows, "at")) {
    if (total(bars.at(-1)) >= least) bars.push([]);
    bars.at(-1).push(...interval);
  }
  if (bars.length > 1 && total(bars.at(-1)) < least) bars.at(-2).push(...bars.pop());
  return bars.filter((bar) => bar.length);
}

function drawRates(rows) {
  const bars = rateBars(rows);
  const widths = bars.map((bar) => total(bar));
  let passed = 0;
  const starts = widths.map((width) => (passed += width) - width);
  const traces = reasonsIn(rows).map((reason) => {
    const counts = bars.map((bar) => total(bar.filter((row) => row.reason === reason)));
    const hover = (count, at) => `${whole(count)} of ${whole(widths[at])} ticks from ${toTheSecond(bars[at][0].at)}`;
    return {
      type: "bar",
      name: plain(NAMES.reason[reason]),
      x: starts,
      y: counts.map((count, at) => (100 * count) / widths[at]),
      customdata: bars.map(span),
      hovertext: counts.map(hover),
      hoverinfo: "text+name",
      offset: 0,
      width: widths,
      marker: { color: reasonColour(NAMES.reason[reason], reason), line: { color: "white", width: 0.5 } },
    };
  });
  const firsts = { index: starts, ms: bars.map((bar) => bar[0].at) };
  return plot(byId("rates"), traces, {
    barmode: "stack",
    showlegend: true,
    xaxis: { range: [0, passed], showgrid: false, ...timeLabels(byId("rates"), firsts, [...starts.keys()]) },
    yaxis: { ticksuffix: "%", rangemode: "nonnegative", fixedrange: true },
  });
}

const sharesTable = (id, heading) => new Table(id, [
  { heading, kind: "name", value: (row) => row.name },
  { heading: "Rejected", value: (row) => row.part },
  { heading: "Of", value: (row) => row.all },
  shareColumn("Rate", (row) => row.part / row.all),
]);
const ownReasons = sharesTable("reasons", "Reason");
const ownOrigins = sharesTable("origins", "Origin");

const runStart = (run) => run.map((row) => row.at).filter(Number.isFinite).sort((a, b) => a - b)[0] ?? null;
const runReasons = (run) => run.toSorted((a, b) => b.count - a.count).map(({ reason }) => NAMES.reason[reason]).join(", ");
const ownRuns = new Table("runs", [
  { heading: "From", kind: "time", value: runStart, cell: (run) => toTheSecond(runStart(run)) },
  { heading: "Ticks", value: (run) => total(run) },
  { heading: "Reasons", kind: "text", value: runReasons },
], { key: (run) => run[0].run, action: (run) => zoomAround(span(run), 20 + total(run) / 2) });

/** Show an instrument: all of it, or the ticks around the indices `first` to `last`. */
async function showInstrument(instrument) {
  chosen = instrument;
  const read = (name) => stores[name].rows(instrument.number);
  const [byTime, byOrigin, runs] = await Promise.all(["byTime", "byOrigin", "runs"].map(read));
  if (chosen !== instrument) return;
  byId("chosen").textContent = instrument.name;
  byId("explain").textContent = byId("verdict").textContent = "";
  ownReasons.fill(groups(byOrigin.filter((row) => row.reason), "reason").map((rows) => (
    { name: NAMES.reason[rows[0].reason], part: total(rows), all: instrument.ticks }
  )));
  ownOrigins.fill(groups(byOrigin, "origin").map((rows) => (
    { name: NAMES.origin[rows[0].origin] || "unknown", part: rejectedOf(rows), all: total(rows) }
  )));
  ownRuns.fill(groups(runs, "run"));
  const { first = 0, last = Infinity } = instrument;
  const room = 20 + Math.min((last - first) / 2, instrument.ticks);
  await Promise.all([drawRates(byTime), zoom(first - room, last + room)]);
}

async function showTick(index) {
  const tick = await stores.ticks.read(chosen.number, index, index + 1);
  byId("verdict").textContent = `${tickText(tick, 0, DATA.lanes, NAMES).join("; ")}.`;
  byId("explain").textContent = DATA.explain ? `${DATA.explain} ${flagsFor(tick).join(" ")}` : "";
}

/** The flags with which `olsen explain` finds this tick and no other. */
function flagsFor(tick) {
  const flag = (name, text) => `--${name}${text.startsWith("-") ? "=" : " "}'${text.replaceAll("'", "'\\''")}'`;
  const flags = [flag("instrument", chosen.name), `--seq ${tick.seq[0]}`];
  if (DATA.seqRepeats && !Number.isNaN(tick.ms[0])) {
    flags.push(`--at ${timeText(tick.ms[0], tick.ns[0]).replace(" ", "T")}Z`);
  }
  if (DATA.seqRepeats && NAMES.run_id.length > 1) flags.push(flag("run", NAMES.run_id[tick.run_id[0]]));
  return flags;
}

function listenToPlots() {
  byId("everything").onclick = () => zoom(-1);
  byId("prices").on("plotly_relayout", (change) => {
    if (change["xaxis.autorange"]) zoom(-1);
    else if ("xaxis.range[0]" in change || "xaxis.range[1]" in change) zoom(...byId("prices").layout.xaxis.range);
  });
  byId("prices").on("plotly_click", ({ points: [{ x }] }) => showTick(x));
  byId("rates").on("plotly_click", ({ points: [{ customdata }] }) => zoomAround(customdata, 1));
}
