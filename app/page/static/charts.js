// The charts of one output. They share a time axis, a cursor and a zoom.

const MAX_TRACKS = 24;
const MAX_CHANGE_LINES = 30;

class Charts {
  constructor() {
    this.timespan = new Timespan(
      () => this.redraw(),
      () => source.download(this),
    );
    this.tracks = new Map();
    this.trends = new Trends(this);
    this.readout = el("div", { class: "readout" });
    this.errorReadout = el("div", { class: "readout" });
    this.spanNote = el("p", { class: "note", id: "span", role: "status" });
    this.note = el("p", { class: "note" });
    this.timeline = el("div", { id: "timeline" });
    this.trackList = el("div", { id: "tracks" });
    this.trackNote = el("p", { class: "note" });
    const frame = plotFrame("measured against predicted");
    const errorFrame = plotFrame("the error within its interval");
    this.node = el(
      "div",
      { class: "charts" },
      el("h3", {}, "Measured and predicted"),
      this.timespan.node,
      this.spanNote,
      lane(this.readout, frame, { id: "prediction" }),
      this.trends.departureNode,
      lane(this.errorReadout, errorFrame, { id: "error" }),
      this.note,
      this.trends.inputNode,
      el("h3", {}, "Terms in the equation"),
      this.timeline,
      el("h3", {}, "Coefficients ", el("span", { class: "quiet" }, "with a band of two standard deviations")),
      this.trackList,
      this.trackNote,
    );
    const outside = {
      stroke: colour("warning"),
      paths: () => null,
      points: { show: true, size: 5, fill: colour("warning") },
    };
    // The two differ in lightness and in width, so that neither needs its hue to be told.
    this.main = timePlot(this, frame, 190, [line("predicted", 3.5), line("ink", 1)]);
    // A good model's band is too thin to see beside the signal, so the error has a chart of its own.
    this.error = timePlot(this, errorFrame, 130, [line("quiet", 1), outside], { timeAxis: true });
    this.main.hooks.setCursor = [() => this.showReadout()];
    this.resizer = new ResizeObserver(() => requestAnimationFrame(() => this.resize()));
    this.resizer.observe(frame);
  }

  get range() {
    return this.timespan.range;
  }

  get plots() {
    return [
      this.main,
      this.error,
      ...this.trends.plots,
      ...[...this.tracks.values()].map((track) => track.plot),
    ];
  }

  resize() {
    const width = this.main.root.parentNode?.clientWidth;
    if (width && width !== this.main.width)
      this.plots.forEach((plot) => plot.setSize({ width, height: plot.height }));
  }

  destroy() {
    this.resizer.disconnect();
    this.plots.forEach((plot) => plot.destroy());
  }

  update(unit, output) {
    this.output = output;
    this.lastTs = unit.ts;
    this.events = unit.events.filter((event) => event.output === output.name);
    const { chart } = output;
    this.unit = unit;
    this.rows = rowsOf(chart, [chart.measured, chart.predicted, chart.lower, chart.upper], unit.period_ms);
    this.trends.update(unit);
    this.periodMs = unit.period_ms;
    this.draw();
  }

  draw() {
    const { chart } = this.output;
    const [ts, everyMeasured, predicted, lower, upper] = this.rows;
    const marksTs = Math.min(chart.tracks.ts[0] ?? Infinity, this.events[0]?.ts ?? Infinity);
    const firstTs = Math.min(ts[0] ?? this.lastTs, marksTs);
    const keptTs = this.unit.kept?.from ?? ts[0] ?? firstTs;
    const { lastTs, periodMs } = this;
    this.timespan.update({ firstTs, keptTs, lastTs, periodMs, isThinned: chart.stride > 1 });

    const [measured] = besideStops(ts, [everyMeasured], this.unit.trends.stops, this.range);
    const fences = fencesOf([measured, predicted].map((column) => this.inView(column)));
    this.main.setData([ts, ...[lower, upper, predicted, measured].map((column) => clamped(column, fences))]);
    this.drawError();
    this.trends.draw();

    // Terms that came and went before the first equation settled are shown only to one who zooms in on that.
    const settledTs = this.events.find((event) => event.kind === INITIAL)?.ts ?? Infinity;
    const matters = ([from, to]) =>
      this.isInRange(from, to) && (to > settledTs || this.range[1] <= settledTs);
    const spans = [...activeSpans(chart.tracks, this.events)].filter(([, list]) => list.some(matters));
    // Today's terms first; the sort is stable, so each group stays in order of entry.
    spans.sort(([, a], [, b]) => isCurrent(b) - isCurrent(a));
    this.showSpanNote();
    this.showReadout();
    this.showNote(this.inView(measured).filter((value) => value < fences[0] || value > fences[1]));
    this.showTimeline(spans);
    this.showTracks(spans.map(([term]) => term));
  }

  drawError() {
    const [ts, measured, predicted, lower, upper] = this.rows;
    const lessPredicted = (column) =>
      column.map((value, row) => (value === null || predicted[row] === null ? null : value - predicted[row]));
    const [below, above, error] = [lower, upper, measured].map(lessPredicted);
    // Thinning keeps the worst rows, so marking them would suggest that most rows miss.
    const marked = this.output.chart.stride === 1;
    const outside = error.map((value, row) =>
      marked && (value < below[row] || value > above[row]) ? value : null,
    );
    const fences = fencesOf([below, above, error].map((column) => this.inView(column)));
    this.error.setData([ts, ...[below, above, error, outside].map((column) => clamped(column, fences))]);
  }

  inView(column) {
    return column.filter(
      (value, row) => value !== null && this.isInRange(this.rows[0][row], this.rows[0][row]),
    );
  }

  isInRange(start, end) {
    return start <= this.range[1] && end >= this.range[0];
  }

  zoomTo(zoom) {
    if (this.output) this.timespan.zoomTo(zoom);
  }

  redraw() {
    this.draw();
    if (source.live) refresh();
  }

  zoomToSelection(plot) {
    const { left, width } = plot.select;
    if (width < 4) return;
    const range = [plot.posToVal(left, "x"), plot.posToVal(left + width, "x")];
    // The other charts are given the same selection in this event, and must see the same scale.
    requestAnimationFrame(() => {
      plot.setSelect({ left: 0, width: 0 }, false);
      if (range[1] - range[0] >= this.periodMs) this.zoomTo(range);
    });
  }

  rowsInView() {
    const rows = this.rows[0].map((_, row) => this.rows.map((column) => column[row]));
    return rows.filter(([ts, ...values]) => this.isInRange(ts, ts) && values.some((value) => value !== null));
  }

  // How the reading of a span goes. The newest rows are at hand, and wait only for their inputs.
  showSpanNote() {
    const { span } = this.unit;
    const isChosen = Boolean(span && this.timespan.wanted.from);
    const readTs = this.rows[0].at(-1);
    let words = "";
    if (span?.problem) words = `Kafka cannot be read (${span.problem}). Trying again.`;
    else if (isChosen && span.loading)
      words = `Reading from Kafka${readTs ? `, so far to ${moment(readTs)}` : ""}…`;
    else if (isChosen && !span.rows) words = "No rows were found here; Kafka may no longer hold them.";
    show(this.spanNote, words);
  }

  showReadout() {
    if (!this.rows) return;
    const row = this.main.cursor.idx ?? this.rows[0].findLastIndex((ts) => ts <= this.range[1]);
    const [ts, measured, predicted, lower, upper] = this.rows.map((column) => column[row] ?? null);
    const worded = (value) => figureWithin(value, (upper - lower) / 2);
    const { measure } = this.output;
    this.trends.showReadout(ts);
    show(
      this.readout,
      el("div", { class: "quiet" }, moment(ts)),
      legend("measured", "Measured", withMeasure(worded(measured), measure)),
      legend("predicted", "Predicted", withMeasure(worded(predicted), measure)),
      legend("interval", "95% interval"),
      el("div", { class: "bounds" }, lower === null ? NONE : `${worded(lower)} to ${worded(upper)}`),
      this.unit.trends.stops.length > 0 && legend("stop", "Off"),
    );
    show(
      this.errorReadout,
      legend("error", "Error", worded(measured === null || predicted === null ? null : measured - predicted)),
      this.output.chart.stride === 1 && legend("outside", "Outside the interval"),
      legend("change", "Change of terms"),
    );
  }

  showNote(wild) {
    const { stride } = this.output.chart;
    const furthest = wild.reduce((a, b) => (Math.abs(b) > Math.abs(a) ? b : a), 0);
    show(
      this.note,
      stride > 1 &&
        `Of every ${counted(stride, "row")}, the chart keeps the lowest, the highest and the worst predicted. The ${source.live ? "download has" : "figures use"} every row. `,
      wild.length > 0 &&
        `Cut off at the chart's edge: ${counted(wild.length, "wild value")}, reaching ${figure(furthest)}.`,
    );
  }

  get visibleChanges() {
    return this.events.filter((event) => isChange(event) && this.isInRange(event.ts, event.ts));
  }

  // A line where each change was confirmed, and a shade back to its onset.
  markChanges(plot, term) {
    if (!this.output) return;
    const changes = this.visibleChanges.filter((event) => term === null || involves(event, term));
    // So many lines would hide the data; the timeline still has them all.
    const crowded = changes.length > MAX_CHANGE_LINES;
    if (crowded && plot !== this.main) return;
    const height = crowded ? 6 * devicePixelRatio : plot.bbox.height;
    shade(
      plot,
      changes.map((event) => [event.onset_ts, event.ts]),
      "alarm",
      0.1,
      height,
    );
    shade(
      plot,
      changes.map((event) => [event.ts, event.ts]),
      "alarm",
      1,
      height,
    );
  }

  showTimeline(spans) {
    const [start, end] = this.range;
    const place = (ts) => Math.min(Math.max((100 * (ts - start)) / (end - start), 0), 100);
    const changes = this.visibleChanges;
    const bar = ([from, to]) =>
      el("rect", {
        class: "active",
        x: `${place(from)}%`,
        width: `${Math.max(place(to) - place(from), 0.2)}%`,
        y: 5,
        height: 10,
        rx: 2,
      });
    const mark = (event) =>
      el(
        "rect",
        { class: "mark", x: `${place(event.ts)}%`, width: 3, y: 0, height: 20 },
        el("title", {}, `${moment(event.ts)}: ${event.summary}`),
      );
    const row = ([term, list]) => {
      const marks = changes.filter((event) => involves(event, term));
      const current = isCurrent(list);
      const label = `${current ? "In" : "Out of"} the equation, with ${counted(marks.length, "change")} in view`;
      const bars = el(
        "svg",
        { height: 20, role: "img", "aria-label": label },
        list.filter((span) => this.isInRange(...span)).map(bar),
        marks.map(mark),
      );
      return lane(el("code", { class: current ? null : "quiet" }, term), el("div", { class: "bars" }, bars), {
        "data-key": term,
      });
    };
    show(
      this.timeline,
      spans.length ? spans.map(row) : el("p", { class: "note" }, "No terms in this span of time."),
    );
  }

  showTracks(terms) {
    const { tracks } = this.output.chart;
    const current = new Map((this.output.equation?.terms ?? []).map((each) => [each.term, each]));
    const hasPoint = (value, index) =>
      value !== null && this.isInRange(tracks.ts[index - 1] ?? -Infinity, tracks.ts[index + 1] ?? Infinity);
    const known = tracks.terms.filter(
      (track) => terms.includes(track.term) && track.coefficient.some(hasPoint),
    );
    const rowsIn = (track) =>
      current.has(track.term) ? Infinity : track.coefficient.filter((value) => value !== null).length;
    const chosen = new Set(
      [...known]
        .sort((a, b) => rowsIn(b) - rowsIn(a) || 0)
        .slice(0, MAX_TRACKS)
        .map((track) => track.term),
    );
    for (const [term, track] of this.tracks) {
      if (chosen.has(term)) continue;
      track.plot.destroy();
      track.node.remove();
      this.tracks.delete(term);
    }
    terms
      .filter((term) => chosen.has(term))
      .forEach((term, index) => {
        const { coefficient, sd } = known.find((track) => track.term === term);
        const { node, label, plot } = this.tracks.get(term) ?? this.addTrack(term);
        if (this.trackList.children[index] !== node)
          this.trackList.insertBefore(node, this.trackList.children[index] ?? null);
        const edge = (sds) =>
          coefficient.map((value, row) => (value === null ? null : value + sds * sd[row]));
        plot.setData([
          tracks.ts,
          ...[edge(-2), edge(2), coefficient].map((column) => clamped(column, DRAWABLE)),
        ]);
        const now = current.get(term);
        const estimate = now
          ? `${figureWithin(now.coefficient, now.sd)} ± ${figureWithin(now.sd, now.sd)}`
          : "no longer in use";
        show(label, el("code", {}, term), " ", el("span", { class: "quiet" }, estimate));
      });
    const hidden = known.length - chosen.size;
    show(
      this.trackNote,
      known.length
        ? hidden > 0 && `Zoom in to see ${counted(hidden, "short-lived term")} more.`
        : "No coefficients in this span of time.",
    );
  }

  addTrack(term) {
    const frame = plotFrame(`the coefficient of ${term}`);
    const label = el("div", { class: "estimate" });
    this.tracks.set(term, {
      label,
      node: lane(label, frame),
      plot: timePlot(this, frame, 66, [line("model", 1.5)], { term }),
    });
    return this.tracks.get(term);
  }
}
