// The report's upper half: the whole file, by time, reason, origin, incident and instrument.

const MAX_NAMES_LISTED = 6;
const instruments = DATA.totals.map(([ticks, rejected, corrected], number) => (
  { number, name: NAMES.instrument[number], ticks, rejected, corrected }
));
const [allTicks, allRejected, allCorrected] = ["ticks", "rejected", "corrected"].map((field) => total(instruments, field));
let listed = instruments;

const decimalColumn = (heading, field, digits, unit = "") => (
  { heading, value: (row) => row[field], cell: (row) => (row[field] === null ? NO_DATA : row[field].toFixed(digits) + unit) }
);

const known = (columns) => columns.filter(({ heading }) => !(DATA.onlyAccepted && ["Rejected", "Rate"].includes(heading)));

const reasonsTable = new Table("all-reasons", [
  { heading: "Reason", kind: "name", value: (row) => NAMES.reason[row.reason] },
  { heading: "Rejected", value: (row) => row.count },
  { heading: "Instruments", value: (row) => row.instrument },
  { heading: "Meaning", kind: "text", value: (row) => DATA.meanings[NAMES.reason[row.reason]] },
]);

const originsTable = new Table("all-origins", known([
  { heading: "Rank", value: (row) => row.rank },
  { heading: "Origin", kind: "name", value: (row) => row.origin },
  { heading: "Ticks", value: (row) => row.ticks },
  { heading: "Rejected", value: (row) => row.rejected },
  shareColumn("Rate", (row) => row.rejected_share),
  { heading: "Stale", value: (row) => row.stale_share, cell: (row) => percent(row.stale_share) },
  decimalColumn("Spread", "relative_spread", 2, "×"),
  decimalColumn("Distance", "distance_bp", 2),
]), { sortBy: 0, descending: false });

function namesText({ instruments: hit }) {
  const names = hit.slice(0, MAX_NAMES_LISTED).map(([number]) => shortened(NAMES.instrument[number]));
  return names.join(", ") + (hit.length > names.length ? ` and ${whole(hit.length - names.length)} more` : "");
}

const shortened = (name) => (name.length > 24 ? `${name.slice(0, 23)}…` : name);
const mainColumn = (heading, field) => ({
  heading,
  kind: "name",
  value: ({ [`${field}s`]: [[number, count]], rejected }) => (
    `${shortened(NAMES[field][number] || "unknown")} (${Math.round((100 * count) / rejected)}%)`
  ),
});

const incidentsTable = new Table("incidents", [
  { heading: "From", kind: "time", value: (row) => row.start, cell: (row) => toTheSecond(row.start) },
  { heading: "Rejected", value: (row) => row.rejected },
  { heading: "Instruments", value: (row) => row.instruments.length },
  { heading: "Within", value: (row) => row.end - row.start, cell: (row) => durationText(row.end - row.start) },
  shareColumn("Rate", (row) => row.rejected / row.ticks),
  mainColumn("Main reason", "reason"),
  mainColumn("Main origin", "origin"),
  { heading: "Hit most", kind: "text", value: namesText },
], { action: (incident) => list(incident) });

const instrumentsTable = new Table("instruments", known(INSTRUMENT_COLUMNS), { sortBy: DATA.onlyAccepted ? 1 : 2, action: choose });

function choose(instrument) {
  instrumentsTable.fill(searched(listed), instrument.name);
  return showInstrument(instrument);
}

/** List the instruments of one incident, with what they lost in it, or else those of the file. */
function list(incident) {
  const hit = ([number, rejected, first, last]) => ({ ...instruments[number], rejected, first, last });
  listed = incident ? incident.instruments.map(hit) : instruments;
  byId("choice-heading").textContent = incident
    ? `${counted(listed.length, "instrument")}, with their rejections in the incident of ${toTheSecond(incident.start)}`
    : counted(listed.length, "instrument");
  byId("whole-file").hidden = !incident;
  incidentsTable.fill(DATA.incidents, incident?.start ?? null);
  return choose(listed.reduce((worst, each) => (each.rejected > worst.rejected ? each : worst)));
}

function drawTimeline() {
  const intervals = groups(DATA.timeline, "at");
  const traces = reasonsIn(DATA.timeline).map((reason) => {
    const own = intervals.flatMap((rows) => rows.filter((row) => row.reason === reason).map((row) => ({ ...row, all: total(rows) })));
    return {
      type: "bar",
      name: plain(NAMES.reason[reason]),
      x: own.map(({ at }) => timeText(at)),
      y: own.map(({ count }) => count),
      hovertext: own.map((row) => `${whole(row.count)} of ${whole(row.all)} ticks, in ${counted(row.instrument, "instrument")}`),
      hoverinfo: "x+text+name",
      offset: 0,
      width: DATA.interval,
      // The outline keeps a bar in sight that is narrower than a pixel.
      marker: { color: reasonColour(NAMES.reason[reason], reason), line: { color: reasonColour(NAMES.reason[reason], reason), width: 0.5 } },
    };
  });
  const range = intervals.length ? [intervals[0][0].at, intervals.at(-1)[0].at + DATA.interval].map((ms) => timeText(ms)) : undefined;
  byId("timeline-heading").textContent = `Rejected ticks per ${durationText(DATA.interval).replace(/^1 /, "")}, in UTC`;
  return plot(byId("timeline"), traces, {
    barmode: "stack",
    showlegend: true,
    xaxis: { type: "date", range },
    yaxis: { rangemode: "nonnegative", fixedrange: true },
  });
}

function countsText() {
  const corrected = `${whole(allCorrected)} corrected`;
  if (DATA.onlyAccepted) {
    const count = DATA.leftOut ? `, at least ${whole(DATA.leftOut)} of them` : "";
    return `${counted(allTicks, "accepted tick")}, ${corrected}. The input leaves the other ticks out${count}, so this page cannot show what was rejected. `;
  }
  const missing = DATA.leftOut ? `The input leaves out at least ${counted(DATA.leftOut, "more tick")}, which may have been rejected. ` : "";
  return `${counted(allTicks, "tick")}, ${whole(allRejected)} rejected (${percent(allRejected, allTicks)}), ${corrected}. ${missing}`;
}

function fillSummary() {
  byId("title").textContent = DATA.title;
  byId("summary").textContent =
    countsText() + (DATA.historical ? "Historical verdicts, which use hindsight." : "Real-time verdicts.");
  const worst = DATA.origins.reduce((most, each) => (each.rejected > most.rejected ? each : most));
  const share = (part, all) => `${Math.round((100 * part) / all)}%`;
  byId("blame").textContent = DATA.origins.length > 1 && allRejected
    ? `The origin ${shortened(worst.origin)} sent ${share(worst.ticks, allTicks)} of the ticks and ${share(worst.rejected, allRejected)} of the rejected ones.`
    : "";
  byId("made-by").textContent = DATA.version
    ? `Judged by olsen ${DATA.version} with ${DATA.settings ? "these" : "the default"} settings`
    : "The input does not record which version and settings judged it";
  byId("settings").textContent = DATA.settings ?? "Results in Parquet record both.";
}

async function start() {
  fillSummary();
  reasonsTable.fill(DATA.reasons);
  originsTable.fill(DATA.origins);
  byId("origin-ranking").hidden = DATA.origins.length === 1;
  byId("choice").hidden = instruments.length === 1;
  for (const part of document.querySelectorAll("[data-rejections]")) part.hidden = DATA.onlyAccepted;
  byId("search").oninput = () => instrumentsTable.fill(searched(listed));
  byId("whole-file").onclick = () => list();
  await Promise.all([drawTimeline(), list()]);
  listenToPlots();
}

start();
