// The views' data, taken from the report itself.

const report = JSON.parse(document.getElementById("data").textContent);
const reportStatus = { loading: false, models: new Set(report.units.map((unit) => unit.model)).size };

function matches(unit, { search, condition }) {
  const kinds = unit.conditions.map((each) => each.kind);
  if (!kinds.length || lacksBaseline(unit)) kinds.push(unit.watch.kind);
  const names = `${unit.unit} ${unit.model}`.toLowerCase();
  return (
    (!condition || kinds.includes(condition)) &&
    search
      .toLowerCase()
      .split(/\s+/)
      .every((word) => names.includes(word))
  );
}

function withCode(text) {
  return text.split("`").map((part, index) => (index % 2 ? el("code", {}, part) : part));
}

const source = {
  live: false,
  utc: true,
  // A list of one would only stand between the reader and the charts.
  onlyUnit: report.units.length === 1 ? report.units[0] : null,

  overview(filter) {
    const matched = report.units.filter((unit) => matches(unit, filter));
    const units = matched.slice(filter.start, filter.start + PAGE_UNITS);
    const plant = {
      total: report.units.length,
      matched: matched.length,
      counts: report.counts,
      units,
      changes: report.changes,
      alarms: report.alarms,
    };
    return { status: reportStatus, view: plant };
  },

  unit({ model, unit: name, output }) {
    const unit = report.units.find((each) => each.model === model && each.unit === name);
    const names = unit?.outputs.map((each) => each.name);
    const selected =
      unit &&
      [output, ...unit.conditions.map((each) => each.output), names[0]].find((each) => names.includes(each));
    return { status: reportStatus, view: unit && { ...unit, selected } };
  },

  download: (charts) => downloadRows(charts.unit, charts.output, charts.rowsInView()),

  announce() {
    const span = report.rows ? `, ${moment(report.first_ts)} to ${moment(report.last_ts)} UTC` : "";
    show(document.getElementById("status"), `${counted(report.rows, "row")}${span}`);
  },

  summary() {
    const { level, headline, points } = report.verdict;
    const list = points.map((point) => el("li", {}, withCode(point)));
    return el("section", { id: "verdict", class: level }, el("h1", {}, headline), el("ul", {}, list));
  },

  accuracy() {
    // With one unit to a model, an output's name leads straight to its charts.
    const name = (row) => {
      const units = report.units.filter((unit) => unit.model === row.model);
      return units.length === 1 ? el("a", { href: unitAddress(units[0], row.name) }, row.name) : row.name;
    };
    const columns = [
      ["Output", "name", name],
      reportStatus.models > 1 && ["Model", "name quiet", (row) => row.model],
      ...ACCURACY_COLUMNS,
    ];
    return (
      report.accuracy.some((row) => row.scored) &&
      el(
        "section",
        { id: "accuracy" },
        el("h2", {}, "Accuracy beside the last value"),
        table("Accuracy", columns, report.accuracy),
        el("p", { class: "note" }, `${ACCURACY_METHOD} The figures are over all units.`),
      )
    );
  },

  footer: () =>
    report.notes.length > 0 &&
    el("section", { id: "notes" }, el("h2", {}, "What was read"), el("pre", {}, report.notes.join("\n"))),
};

start();
