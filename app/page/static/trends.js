// What is charted of a unit beside the chosen output: its departure, conditions, stops and inputs.

const OPEN_INPUTS = 6;
const LIMIT = 1;
// A gross fault is hundreds of limits, and would flatten the crossing that matters.
const HIGHEST_DEPARTURE = 5;
const EVERY_CHANNEL = Symbol("every channel");

class Trends {
  constructor(charts) {
    this.charts = charts;
    this.inputPlots = new Map();
    this.readout = el("div", { class: "readout" });
    this.frame = plotFrame("the departure from the baseline against its limit");
    this.departureNode = lane(this.readout, this.frame, { id: "departure" });
    this.inputList = el("div", {});
    this.inputNode = el("details", { id: "inputs" }, el("summary", {}, "Inputs"), this.inputList);
    this.inputNode.addEventListener("toggle", () => this.unit && this.drawInputs());
  }

  get plots() {
    return [this.departure, ...this.inputPlots.values()].filter(Boolean);
  }

  update(unit) {
    const { departure, inputs } = unit.trends;
    const isSuspect = ([name]) => unit.episodes.some((episode) => episode.channel === name);
    if (!this.unit && inputs)
      this.inputNode.open = inputs.series.length <= OPEN_INPUTS || inputs.series.some(isSuspect);
    this.unit = unit;
    this.departures = departure && rowsOf(departure, departure.series[0][1], unit.period_ms);
    this.departureNode.hidden = !departure;
    this.inputNode.hidden = !inputs;
  }

  draw() {
    if (this.departures) this.drawDeparture();
    this.drawInputs();
  }

  drawDeparture() {
    const [ts, values] = this.departures;
    const limit = { ...line("alarm", 1), dash: [5, 4] };
    const range = (_, __, highest) => [0, 1.1 * Math.max(highest ?? 0, 1.3 * LIMIT)];
    this.departure ??= timePlot(this.charts, this.frame, 100, [limit, line("ink", 1)], {
      range,
      channel: EVERY_CHANNEL,
    });
    const none = ts.map(() => null);
    this.departure.setData([ts, none, none, ts.map(() => LIMIT), clamped(values, [0, HIGHEST_DEPARTURE])]);
  }

  showReadout(at) {
    if (!this.departures) return;
    const [ts, values] = this.departures;
    const value = values[ts.findLastIndex((each) => each <= at)] ?? null;
    show(
      this.readout,
      legend("measured", "Departure", value === null ? "not judged" : `${value.toFixed(2)}×`),
      legend("limit", "Baseline's limit", `${LIMIT}×`),
      this.unit.episodes.length > 0 && legend("standing", "A condition stands"),
    );
  }

  drawInputs() {
    const { inputs } = this.unit.trends;
    if (!inputs || !this.inputNode.open) return;
    for (const [name, edges] of inputs.series) {
      const [ts, ...columns] = rowsOf(inputs, edges, this.unit.period_ms);
      const fences = fencesOf(columns.map((column) => column.filter((value) => value !== null)));
      const [low, high] = [columns[0], columns.at(-1)].map((column) => clamped(column, fences));
      (this.inputPlots.get(name) ?? this.addInput(name)).setData([ts, low, high, low, high]);
    }
  }

  addInput(name) {
    const { measure, description } = channelOf(this.unit, name);
    const frame = plotFrame(`the input ${name}`);
    const words = el("span", { class: "quiet" }, [description, measure].filter(Boolean).join(", "));
    this.inputList.append(lane(el("div", { class: "estimate" }, el("code", {}, name), " ", words), frame));
    const plot = timePlot(this.charts, frame, 66, [line("ink", 1), line("ink", 1)], {
      term: name,
      channel: name,
    });
    return this.inputPlots.set(name, plot).get(name);
  }

  // Stops on every chart, and conditions on the chart of their channel.
  markSpans(plot, channel) {
    if (!this.unit) return;
    const visible = (spans) => spans.filter((span) => this.charts.isInRange(...span));
    const name = plot === this.charts.main ? this.charts.output.name : channel;
    const episodes = this.unit.episodes.filter((each) => name === EVERY_CHANNEL || each.channel === name);
    shade(plot, visible(this.unit.trends.stops), "bar", 0.4);
    const spans = visible(episodes.map((each) => [each.ts, each.cleared_ts ?? Infinity]));
    shade(plot, spans, "alarm", 0.08);
    shade(plot, spans, "alarm", 1, 3 * devicePixelRatio);
  }
}

function legend(key, label, value) {
  return el("div", {}, el("span", { class: `key ${key}` }), label, value && el("b", {}, value));
}
