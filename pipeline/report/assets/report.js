// The report: one instrument at a time, zoomed from its overview down to its ticks.

const MOST_TICKS_UNPACKED = 200_000;
const NAMES = DATA.names;
const stores = Object.fromEntries(Object.entries(DATA.stores).map(([name, each]) => [name, new Store(each)]));
const instruments = DATA.totals.map(([ticks, rejected, corrected], number) => (
  { number, name: NAMES.instrument[number], ticks, rejected, corrected }
));
const total = (rows, field = "count") => rows.reduce((sum, row) => sum + row[field], 0);
const rejectedOf = (rows) => total(rows.filter((row) => row.reason));
const groups = (rows, field) => [...Map.groupBy(rows, (row) => row[field]).values()];
const span = (rows) => [Math.min(...rows.map((row) => row.first)), Math.max(...rows.map((row) => row.last))];

let chosen;
let latestZoom = 0;

async function zoom(from = 0, to = Infinity) {
  const [instrument, turn] = [chosen, ++latestZoom];
  from = Math.max(Math.min(from, instrument.ticks - 3), -0.5);
  to = Math.min(Math.max(to, from + 2), instrument.ticks - 0.5);
  const ticks = await (to - from > MOST_TICKS_UNPACKED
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

function drawRates(rows) {
  const intervals = groups(rows, "ms");
  const reasons = [...new Set(rows.map((row) => row.reason))].filter(Boolean).sort();
  const traces = reasons.map((reason) => {
    const counts = intervals.map((each) => total(each.filter((row) => row.reason === reason)));
    return {
      type: "bar",
      name: plain(NAMES.reason[reason]),
      x: intervals.map(([{ ms }]) => timeText(ms)),
      y: counts.map((count, at) => (100 * count) / total(intervals[at])),
      customdata: intervals.map(span),
      hovertext: counts.map((count, at) => `${whole(count)} of ${whole(total(intervals[at]))} ticks`),
      offset: 0,
      width: DATA.interval * 0.9,
      marker: { color: REASON_COLOURS[NAMES.reason[reason]] },
    };
  });
  // An interval without one good tick may be a wild stamp's, so it does not stretch the axis.
  const sound = rows.filter((row) => !row.reason);
  const range = sound.length ? [sound[0].ms, sound.at(-1).ms + DATA.interval].map((ms) => timeText(ms)) : undefined;
  return plot(byId("rates"), traces, {
    barmode: "stack",
    showlegend: true,
    xaxis: { type: "date", range },
    yaxis: { ticksuffix: "%", rangemode: "nonnegative", fixedrange: true },
  });
}

function fillShares(table, heading, shares) {
  shares.sort((a, b) => b.part - a.part);
  const most = shares.reduce((largest, { part, all }) => Math.max(largest, part / all), 0);
  const cells = ({ name, part, all }) => [name, whole(part), whole(all), shareBar(part, all, most)];
  fillTable(table, [heading, "Rejected", "Of", "Rate"], shares.slice(0, 500).map((each) => ({ cells: cells(each) })));
}

function fillRuns(rows) {
  const runs = groups(rows, "run").sort((a, b) => total(b) - total(a));
  const start = (run) => run.map((row) => row.ms).filter(Number.isFinite).sort((a, b) => a - b)[0] ?? null;
  const row = (run) => ({
    cells: [
      timeText(start(run)).slice(0, 19),
      whole(total(run)),
      run.sort((a, b) => b.count - a.count).map(({ reason }) => NAMES.reason[reason]).join(", "),
    ],
    action: () => zoomAround(span(run), 20 + total(run) / 2),
  });
  fillTable(byId("runs"), ["From", "Ticks", "Reasons"], runs.map(row));
}

async function choose(instrument) {
  chosen = instrument;
  const read = (name) => stores[name].rows(instrument.number);
  const [byTime, byOrigin, runs] = await Promise.all(["byTime", "byOrigin", "runs"].map(read));
  if (chosen !== instrument) return;
  fillInstruments(instruments, chosen.name, choose);
  byId("chosen").textContent = instrument.name;
  byId("explain").textContent = "";
  fillShares(byId("reasons"), "Reason", groups(byOrigin.filter((row) => row.reason), "reason").map((rows) => (
    { name: NAMES.reason[rows[0].reason], part: total(rows), all: instrument.ticks }
  )));
  fillShares(byId("origins"), "Origin", groups(byOrigin, "origin").map((rows) => (
    { name: NAMES.origin[rows[0].origin] || "unknown", part: rejectedOf(rows), all: total(rows) }
  )));
  fillRuns(runs);
  await Promise.all([drawRates(byTime), zoom(-1)]);
}

function intervalText(ms) {
  const [unit, size] = Object.entries({ day: 864e5, hour: 36e5, minute: 6e4, second: 1e3 }).find(([, each]) => ms >= each);
  return ms === size ? unit : `${ms / size} ${unit}s`;
}

async function start() {
  const [ticks, rejected, corrected] = ["ticks", "rejected", "corrected"].map((field) => total(instruments, field));
  byId("title").textContent = DATA.title;
  byId("summary").textContent =
    `${whole(ticks)} ticks, ${whole(rejected)} rejected (${percent(rejected, ticks)}), ${whole(corrected)} corrected. ` +
    (DATA.historical ? "Historical verdicts, which use hindsight." : "Real-time verdicts.");
  byId("rates-heading").textContent = `Rejection rate per ${intervalText(DATA.interval)}`;
  byId("choice").hidden = instruments.length === 1;
  byId("search").oninput = () => fillInstruments(instruments, chosen.name, choose);
  byId("everything").onclick = () => zoom(-1);
  await choose(instruments.reduce((largest, each) => (each.ticks > largest.ticks ? each : largest)));

  byId("prices").on("plotly_relayout", (change) => {
    if (change["xaxis.autorange"]) zoom(-1);
    else if ("xaxis.range[0]" in change || "xaxis.range[1]" in change) zoom(...byId("prices").layout.xaxis.range);
  });
  byId("prices").on("plotly_click", ({ points: [{ customdata: seq }] }) => {
    const quoted = `'${chosen.name.replaceAll("'", "'\\''")}'`;
    byId("explain").textContent = `olsen explain FILE --instrument ${quoted} --seq ${seq}`;
  });
  byId("rates").on("plotly_click", ({ points: [{ customdata }] }) => zoomAround(customdata, 1));
}

start();
