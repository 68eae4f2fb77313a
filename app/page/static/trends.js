// What is charted of a unit beside the chosen output: its departure, conditions, stops and inputs.

const OPEN_INPUTS = 12;
const LIMIT = 1;
// A gross fault is hundreds of limits, and would flatten the crossing that matters.
const HIGHEST_DEPARTURE = 5;
const EVERY_CHANNEL = Symbol("every channel");

class Trends {
  constructor(charts) {
    this.charts = charts;
    this.inputLanes = new Map();
    this.readout = el("div", { class: "readout" });
    this.frame = plotFrame("the departure from the baseline against its limit");
    this.departureNode = lane(this.readout, this.frame, { id: "departure" });
    this.inputList = el("div", {});
    this.inputNote = el("p", { class: "note" });
    this.inputNode = el(
      "details",
      { id: "inputs" },
      el("summary", {}, "Inputs"),
      this.inputNote,
      this.inputList,
    );
    this.inputNode.addEventListener("toggle", () => this.unit && this.charts.redraw());
  }

  get plots() {
    return [this.departure, ...[...this.inputLanes.values()].map(({ plot }) => plot)].filter(Boolean);
  }

  get wantsInputs() {
    return this.inputNode.open;
  }

  update(unit) {
    const { departure, inputs } = unit.trends;
    const isSuspect = ({ channel }) => !unit.outputs.some((output) => output.name === channel);
    if (!this.unit) this.inputNode.open = unit.input_count <= OPEN_INPUTS || unit.episodes.some(isSuspect);
    this.unit = unit;
    // The latest rows' inputs are read afresh now and then, and must not vanish meanwhile.
    const isRereading = unit.span?.loading && this.wasRead && !this.charts.timespan.wanted.from;
    if (!isRereading) [this.inputs, this.wasRead] = [inputs, inputs && !unit.span?.loading];
    this.departures = departure
      ? rowsOf(departure, departure.series[0][1], unit.period_ms)
      : this.departure && [[], []];
    this.departureNode.hidden = !this.departures;
    this.inputNode.hidden = !unit.input_count || !(source.live || inputs);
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
    const valuesAt = ([ts, ...columns]) => {
      const row = ts.findLastIndex((each) => each <= at);
      return columns.map((column) => column[row] ?? null);
    };
    for (const { value, rows, measure } of this.inputLanes.values()) {
      const words = new Set(valuesAt(rows).map((each) => figure(each)));
      show(value, withMeasure([...words].join(" to "), measure));
    }
    if (!this.departures) return;
    const [value] = valuesAt(this.departures);
    show(
      this.readout,
      legend("measured", "Departure", value === null ? "not judged" : `${value.toFixed(2)}×`),
      legend("limit", "Baseline's limit", `${LIMIT}×`),
      this.unit.episodes.length > 0 && legend("standing", "A condition stands"),
    );
  }

  drawInputs() {
    const { inputs } = this;
    const isRead = this.unit.span && !this.unit.span.loading;
    this.inputList.hidden = !inputs;
    show(
      this.inputNote,
      !inputs &&
        (isRead || !this.charts.rows[0].length ? "None in this span of time." : "Reading their samples…"),
    );
    if (!inputs || !this.inputNode.open) return;
    inputs.series.forEach(([name, edges], index) => {
      const input = this.inputLanes.get(name) ?? this.addInput(name, index === inputs.series.length - 1);
      const [ts, ...all] = (input.rows = rowsOf(inputs, edges, this.unit.period_ms));
      // A point stands for a run of rows, and may hold the start of a stop.
      const early = (inputs.stride - 1) * this.unit.period_ms;
      const stops = this.unit.trends.stops.map(([from, to]) => [from - early, to]);
      const columns = besideStops(ts, all, stops, this.charts.range);
      const fences = fencesOf(columns.map((column) => column.filter((value) => value !== null)));
      const [low, high] = [columns[0], columns.at(-1)].map((column) => clamped(column, fences));
      input.plot.setData([ts, low, high, low, high]);
    });
  }

  addInput(name, timeAxis) {
    const { measure, description } = channelOf(this.unit, name);
    const [frame, value] = [plotFrame(`the input ${name}`), el("b", {})];
    const words = el("span", { class: "quiet" }, description);
    this.inputList.append(
      lane(el("div", { class: "estimate" }, el("code", {}, name), " ", value, " ", words), frame),
    );
    const plot = timePlot(this.charts, frame, timeAxis ? 104 : 66, [line("ink", 1), line("ink", 1)], {
      term: name,
      channel: name,
      timeAxis,
    });
    return this.inputLanes.set(name, { plot, value, measure }).get(name);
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
