// One model of one unit: its outputs, and the equation, charts and events of the chosen one.

const EVENTS_AT_FIRST = 12;

function flagged(text, flag) {
  return flag ? el("span", { class: "flag" }, text) : text;
}

const ACCURACY_METHOD =
  "Each row was predicted before it was learned. The comparison is with the last value that was known by then, " +
  "which for a delayed output is older. Both are scored on the same rows; a ratio under 1 favours the model.";

const ACCURACY_COLUMNS = [
  ["RMSE", "number", (row) => withMeasure(figure(row.rmse, 3), row.measure)],
  ["Last value's RMSE", "number", (row) => figure(row.baseline_rmse, 3)],
  ["Ratio", "number", (row) => flagged(ratioText(row.ratio), row.no_gain)],
  ["MAE", "number optional", (row) => figure(row.mae, 3)],
  ["Last value's MAE", "number optional", (row) => figure(row.baseline_mae, 3)],
  ["In 95% interval", "number", (row) => flagged(percent(row.coverage, 1), row.poor_coverage)],
  [
    "Mean interval",
    "number optional",
    (row) => (row.half_width === null ? NONE : `± ${figure(row.half_width, 2)}`),
  ],
  ["Values scored", "number optional", (row) => row.scored.toLocaleString("en")],
];

const LATEST_COLUMNS = [
  [
    "Measured",
    "number",
    (row) => [
      withMeasure(figureWithin(row.measured, row.half_width), row.measure),
      // A value that is older than the prediction beside it would look like a miss.
      row.measured_ts !== null && el("small", { class: "quiet dated" }, ` at ${moment(row.measured_ts)}`),
    ],
  ],
  [
    "Predicted",
    "number",
    (row) =>
      row.predicted === null
        ? NONE
        : `${figureWithin(row.predicted, row.half_width)} ± ${figureWithin(row.half_width, row.half_width)}`,
  ],
  ["In interval", "number", (row) => percent(row.coverage)],
  ["Equation", "wide clipped optional quiet", (row) => el("code", {}, row.equation?.text ?? NONE)],
];

function typesetEquation({ name, equation }) {
  if (!equation) return el("p", { class: "quiet" }, `${name} has no equation yet.`);
  if (!equation.terms) return el("p", { class: "equation" }, el("code", {}, equation.text));
  const part = ({ term, coefficient, sd }) => [
    " ",
    el(
      "span",
      { class: "part" },
      `${coefficient < 0 ? "−" : "+"} (${figureWithin(Math.abs(coefficient), sd)}`,
      el("small", {}, ` ± ${figureWithin(sd, sd)}`),
      ") ",
      el("code", {}, /[+-]/.test(term.replace(/\[-\d+\]/g, "")) ? `(${term})` : term),
    ),
  ];
  const constant = figureWithin(equation.intercept, equation.noise_sd);
  return el(
    "p",
    { class: "equation" },
    el("span", { class: "part" }, el("code", {}, name), ` = ${constant}`),
    equation.terms.map(part),
  );
}

// In the channels' own units where the worker gives that, with the fitted form folded away beneath.
function equationLines(output, scaling) {
  const { equation } = output;
  if (!equation?.terms) return typesetEquation(output);
  const scaled = scaling.map(
    ([name, { nominal, scale }]) =>
      `${name} is (value ${nominal < 0 ? "+" : "−"} ${figure(Math.abs(nominal), 7)}) / ${figure(scale, 7)}`,
  );
  const noise = withMeasure(figure(equation.noise_sd, 2), output.measure);
  const fitted = [
    typesetEquation(output),
    el("p", { class: "note" }, `± is one standard deviation. Noise: ± ${noise}.`),
  ];
  const folded = (summary, ...parts) =>
    el(
      "details",
      { class: "note" },
      el("summary", {}, summary),
      parts,
      scaled.length > 0 && `${scaled.join("; ")}.`,
    );
  if (!equation.is_plain) return [fitted, scaled.length > 0 && folded("Terms use scaled values")];
  return [
    el("p", { class: "plain-equation" }, el("code", {}, equation.text)),
    folded("In the channels' own units. The coefficients below are those of the scaled form", fitted),
  ];
}

class UnitView {
  constructor(address) {
    [this.model, this.unit] = [address.get("model"), address.get("unit") ?? ""];
    this.title = inOrder(this.unit);
    this.output = address.get("output") ?? "";
    this.allEvents = false;
    [this.header, this.outputs, this.equation, this.events] = ["header", "section", "div", "section"].map(
      (tag) => el(tag, {}),
    );
    this.status = el("section", { id: "unit-status", "aria-label": "Status", hidden: "" });
    this.charts = new Charts();
    this.curves = new Curves();
    this.conditions = new ConditionList((episode) => this.showOnCharts(episode, episode.channel));
    this.chosen = el("section", { hidden: "" }, this.equation, this.curves.node, this.charts.node);
    this.outputs.hidden = this.events.hidden = true;
    this.events.addEventListener("click", ({ target }) => this.pressEvent(target.dataset));
    this.node = el(
      "div",
      { class: "unit" },
      this.header,
      this.conditions.node,
      this.status,
      this.outputs,
      this.chosen,
      this.events,
    );
    if (source.onlyUnit) {
      this.node.prepend(source.summary());
      this.node.append(source.footer() || "");
    }
  }

  // True if this view can show the address, which keeps the zoom and the focus from output to output.
  turnTo(address) {
    if (address.get("model") !== this.model || address.get("unit") !== this.unit) return false;
    this.output = address.get("output") ?? "";
    return true;
  }

  fetch() {
    const { model, unit, output, charts } = this;
    return source.unit({ model, unit, output, ...charts.timespan.wanted, inputs: charts.trends.wantsInputs });
  }

  destroy() {
    this.charts.destroy();
    this.curves.clear();
  }

  update(unit, status) {
    this.latest = unit;
    const facts = unit ? ` · last row ${moment(unit.ts)}${unit.loading ? " · reading history…" : ""}` : "";
    const absent = status.loading
      ? "Looking for this unit…"
      : "There is no such unit, or it has no rows yet.";
    show(
      this.header,
      !source.onlyUnit && el("a", { class: "back", href: overviewAddress }, "← All units"),
      el("h1", {}, this.unit, " ", el("span", { class: "quiet" }, `model ${this.model}${facts}`)),
      unit ? this.concerns(unit) : el("p", { class: "empty" }, absent),
    );
    this.conditions.update(unit);
    this.status.hidden = !unit?.status;
    if (unit?.status) show(this.status, unitStatus(unit.status, status));
    this.outputs.hidden = this.chosen.hidden = this.events.hidden = !unit;
    if (!unit) return;
    this.output = unit.selected;
    const outputs = unit.outputs.map((each) => ({ ...each, ...channelOf(unit, each.name) }));
    const output = outputs.find((each) => each.name === unit.selected);
    this.showOutputs(unit, outputs);
    const uncharted =
      "To stay small, the report charts only the units that it lists first. Run the backtest on this unit's data alone to see its charts.";
    const wasOpen = this.equation.querySelector("details")?.open;
    show(
      this.equation,
      equationLines(output, unit.scaling),
      !output.chart && el("p", { class: "note" }, uncharted),
    );
    this.equation.querySelector("details")?.toggleAttribute("open", Boolean(wasOpen));
    this.curves.update(unit, output);
    this.charts.node.hidden = !output.chart;
    if (output.chart) this.charts.update(unit, output);
    this.showEvents(unit);
  }

  // Conditions have a table of their own.
  concerns(unit) {
    const isListed = ({ kind, ts }) =>
      kind === CLEARED || unit.episodes.some((each) => each.kind === kind && each.ts === ts);
    return [
      conditionLines(unit.conditions.filter((each) => !isListed(each))),
      (!unit.conditions.length || lacksBaseline(unit)) && el("div", { class: "condition" }, watchLine(unit)),
    ];
  }

  showOutputs(unit, outputs) {
    const chosen = (output) => output.name === unit.selected;
    const link = (output) =>
      el(
        "a",
        { href: unitAddress(unit, output.name), "aria-current": chosen(output) && "true" },
        output.name,
      );
    const columns = [
      ["Output", "name", link],
      outputs.some((each) => each.description) && [
        "Description",
        "described quiet",
        (each) => each.description,
      ],
      ...(source.live ? LATEST_COLUMNS : ACCURACY_COLUMNS),
    ];
    const rows = table("Outputs", columns, outputs, (output) => ({ class: chosen(output) && "chosen" }));
    show(this.outputs, rows, !source.live && el("p", { class: "note" }, ACCURACY_METHOD));
  }

  showEvents(unit) {
    const events = unit.events.map((event, index) => ({ ...event, index })).reverse();
    const shown = this.allEvents
      ? events
      : events.filter((event) => !event.refined).slice(0, EVENTS_AT_FIRST);
    const columns = [
      ["Confirmed", "time", (event) => moment(event.ts)],
      ["Began about", "time optional quiet", (event) => (isChange(event) ? moment(event.onset_ts) : NONE)],
      [
        "Event",
        "wide",
        (event) =>
          isChange(event)
            ? event.summary
            : el(
                "span",
                { class: "quiet" },
                `${event.refined ? "Refined" : "First equation"}: ${event.summary}`,
              ),
      ],
      [
        "",
        "number",
        (event) =>
          el(
            "button",
            {
              type: "button",
              "data-event": event.index,
              "aria-label": `Show on the charts: ${event.summary}`,
            },
            "Show",
          ),
      ],
    ];
    const omitted = (unit.changes ?? 0) - events.filter(isChange).length;
    show(
      this.events,
      el("h2", {}, "Events"),
      shown.length
        ? table("Events", columns, shown, (event) => ({ "data-key": `${event.ts} ${event.output}` }))
        : el("p", { class: "empty" }, "None so far."),
      shown.length < events.length &&
        el("button", { type: "button", "data-all": "yes" }, `List all ${events.length}`),
      omitted > 0 &&
        el(
          "p",
          { class: "note" },
          `Left out here, but in support-changes.jsonl: ${counted(omitted, "earlier change")}.`,
        ),
    );
  }

  pressEvent({ event: index, all }) {
    if (all) {
      this.allEvents = true;
      this.showEvents(this.latest);
    }
    if (index !== undefined) this.showOnCharts(this.latest.events[index], this.latest.events[index].output);
  }

  showOnCharts(event, channel) {
    const stride = this.charts.output?.chart.stride ?? 1;
    const margin = Math.max(
      3 * (event.ts - event.onset_ts),
      Math.max(150, 20 * stride) * this.latest.period_ms,
    );
    const end = isStanding(event) ? Infinity : (event.cleared_ts ?? event.ts);
    this.charts.zoomTo([event.ts - margin, Math.min(end + margin, this.latest.ts)]);
    const isOutput = this.latest.outputs.some((each) => each.name === channel);
    location.hash = unitAddress(this.latest, isOutput ? channel : this.output);
    this.chosen.scrollIntoView();
  }
}
