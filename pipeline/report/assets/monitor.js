// The live page: asks the monitor for its view once a second, and draws it.

let view = { instruments: [], ticks: [] };
let wanted = "";
let isPaused = false;

const toTheSecond = (time) => (time ?? "").slice(0, 19).replace("T", " ");

function drawTicks(ticks) {
  const lanes = [...new Set(ticks.flatMap(({ prices }) => prices.map(([name]) => name)))];
  const names = { reason: ["ok"], correction: ["none"], origin: [""] };
  const column = (value) => ticks.map((tick) => value(tick) ?? NaN);
  const table = {
    length: ticks.length,
    index: column((tick) => tick.seq),
    seq: column((tick) => tick.seq),
    ms: column((tick) => tick.time?.[0]),
    ns: column((tick) => tick.time?.[1]),
    credibility: column((tick) => tick.credibility),
  };
  for (const [field, words] of Object.entries(names)) {
    const number = (word) => (words.includes(word) ? words.indexOf(word) : words.push(word) - 1);
    table[field] = column((tick) => number(String(tick[field] ?? "")));
  }
  for (const lane of lanes) {
    const price = (tick) => tick.prices.find(([name]) => name === lane);
    table[`raw_${lane}`] = column((tick) => price(tick)?.[1]);
    table[lane] = column((tick) => price(tick)?.[2]);
  }
  return drawPrices(byId("prices"), table, lanes, names, (table.seq[0] ?? 0) - 1, (table.seq.at(-1) ?? 0) + 1);
}

function drawRates(intervals) {
  const trace = (name, field, color) => ({
    name,
    x: intervals.map(({ start }) => toTheSecond(start)),
    y: intervals.map((each) => (100 * each[field]) / each.ticks),
    mode: "lines+markers",
    line: { color, width: 1.5 },
    marker: { size: 4 },
  });
  const traces = [trace("in real time", "rejected", REJECTED), trace("with hindsight", "final", LINE_COLOURS[0])];
  const yaxis = { ticksuffix: "%", rangemode: "tozero" };
  return plot(byId("rates"), traces, { uirevision: view.chosen, xaxis: { type: "date" }, yaxis });
}

function drawInstruments() {
  fillInstruments(view.instruments, view.chosen, ({ name }) => choose(name), {
    headings: ["With hindsight", "Lately", "Alerts", "Latest tick"],
    cells: (each) => [percent(each.final, each.ticks), percent(...each.lately), whole(each.alerts), toTheSecond(each.latest)],
  });
}

async function refresh() {
  const asked = wanted;
  try {
    const answer = await (await fetch(`view?${new URLSearchParams({ instrument: asked })}`)).json();
    if (asked !== wanted) return;
    view = answer;
  } catch {
    byId("trouble").textContent = "The monitor has stopped; this is its last view.";
    return;
  }
  wanted = view.chosen ?? "";
  const unreadable = view.unreadable ? `, ${whole(view.unreadable)} unreadable records` : "";
  byId("summary").textContent = `${whole(view.instruments.length)} instruments${unreadable}.`;
  byId("trouble").textContent = view.trouble ?? "";
  byId("chosen").textContent = view.chosen ?? "Waiting for ticks";
  drawInstruments();
  fillTable(byId("alerts"), ["Raised", "Instrument", "Kind", "Detail"], view.alerts.map((alert) => ({
    cells: [toTheSecond(alert.raised_at), alert.instrument ?? "", alert.kind, alert.detail],
    action: alert.instrument && (() => choose(alert.instrument)),
  })));
  await Promise.all([drawRates(view.intervals), isPaused || drawTicks(view.ticks)]);
}

function pause(yes) {
  isPaused = yes;
  byId("pause").textContent = yes ? "Resume" : "Pause";
}

function choose(name) {
  wanted = name;
  pause(false);
  return refresh();
}

async function start() {
  byId("title").textContent = DATA.title;
  byId("search").oninput = drawInstruments;
  byId("pause").onclick = () => pause(!isPaused);
  await drawTicks([]);
  byId("prices").on("plotly_relayouting", () => pause(true));
  byId("prices").on("plotly_relayout", (change) => pause(!change["xaxis.autorange"] && (isPaused || "xaxis.range[0]" in change)));
  for (;;) {
    await refresh();
    await new Promise((resume) => setTimeout(resume, 1000));
  }
}

start();
