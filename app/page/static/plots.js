// How uPlot is set up for every chart.

const AXIS_WIDTH = 64;
const RIGHT_MARGIN = 12;
const DAY = 86400000;
const TIME_LABELS = [
  [365 * DAY, "{YYYY}", null, null, null, null, null, null, 1],
  [28 * DAY, "{MMM}", "\n{YYYY}", null, null, null, null, null, 1],
  [DAY, "{D} {MMM}", "\n{YYYY}", null, null, null, null, null, 1],
  [60000, "{HH}:{mm}", "\n{D} {MMM} {YYYY}", null, "\n{D} {MMM}", null, null, null, 1],
  [1000, "{HH}:{mm}:{ss}", "\n{D} {MMM} {YYYY}", null, "\n{D} {MMM}", null, null, null, 1],
  [1, "{mm}:{ss}.{fff}", null, null, null, null, null, null, 1],
];

const BAND_EDGE = { stroke: "transparent", points: { show: false } };

function colour(name) {
  return () => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
}

// All of the lines in view, and most of the band: its widest moments would flatten the rest.
function paddedRange(plot, least) {
  if (least === null) return [0, 1];
  const [first, last] = plot.series[0].idxs;
  const inView = (column) => column.slice(first, last + 1).filter((value) => value !== null);
  const [lower, upper, ...lines] = plot.data
    .slice(1)
    .map((column) => Float64Array.from(inView(column)).sort());
  const ends = [
    quantile(lower, 0.05),
    quantile(upper, 0.95),
    ...lines.flatMap((line) => [line[0], line.at(-1)]),
  ];
  const known = ends.filter((value) => value !== undefined);
  if (!known.length) return [0, 1];
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const margin = Math.max(0.06 * (high - low), 1e-7 * Math.abs(high), 1e-12);
  return [low - margin, high + margin];
}

// The points that have no neighbour to draw a line to, such as a laboratory's results.
function lonePoints(plot, series) {
  const values = plot.data[series];
  const isLone = (value, index) =>
    value !== null && (values[index - 1] ?? values[index + 1] ?? null) === null;
  return values.flatMap((value, index) => (isLone(value, index) ? [index] : []));
}

function line(stroke, width) {
  return {
    stroke: colour(stroke),
    width,
    points: { show: false, filter: lonePoints, size: 5, fill: colour(stroke) },
  };
}

function plotFrame(subject) {
  return el("div", { class: "plot", role: "img", "aria-label": `Chart of ${subject}` });
}

function lane(label, content, attributes = {}) {
  return el("div", { class: "lane", ...attributes }, el("div", { class: "lane-label" }, label), content);
}

const AXIS = {
  stroke: colour("quiet"),
  font: "12px system-ui, sans-serif",
  ticks: { show: false },
  grid: { stroke: colour("grid"), width: 1 },
};

function axisValues(_, splits, __, ___, step) {
  return splits.map((split) => axisFigure(split, step));
}

// Fills each span of time, from the plot's top down.
function shade(plot, spans, fill, alpha, height = plot.bbox.height) {
  const { ctx, bbox } = plot;
  const x = (ts) => Math.min(Math.max(plot.valToPos(ts, "x", true), bbox.left), bbox.left + bbox.width);
  ctx.save();
  Object.assign(ctx, { fillStyle: colour(fill)(), globalAlpha: alpha });
  for (const [from, to] of spans)
    ctx.fillRect(x(from), bbox.top, Math.max(x(to) - x(from), devicePixelRatio), height);
  ctx.restore();
}

// One of `charts`. Series 1 and 2 are a band's edges; the given ones follow.
function timePlot(
  charts,
  frame,
  height,
  series,
  { timeAxis = false, term = null, range = paddedRange, channel = null } = {},
) {
  const options = {
    width: charts.main?.width ?? 600,
    height,
    ms: 1,
    tzDate: (ts) => (source.utc ? uPlot.tzDate(new Date(ts), "Etc/UTC") : new Date(ts)),
    padding: [7, RIGHT_MARGIN, timeAxis ? 0 : 7, 0],
    legend: { show: false },
    cursor: {
      y: false,
      points: { show: false },
      drag: { setScale: false },
      sync: { key: "time" },
      bind: { dblclick: () => () => charts.zoomTo(null) },
    },
    scales: { x: { range: () => charts.range }, y: { range } },
    axes: [
      { ...AXIS, show: timeAxis, space: 90, size: 42, values: TIME_LABELS },
      { ...AXIS, size: AXIS_WIDTH, space: height > 150 ? 36 : 15, values: axisValues },
    ],
    series: [{}, BAND_EDGE, BAND_EDGE, ...series].map((each) => ({ ...each })),
    bands: [{ series: [2, 1], fill: colour("band") }],
    hooks: {
      drawAxes: [(plot) => charts.trends.markSpans(plot, channel)],
      draw: [(plot) => charts.markChanges(plot, term)],
      setSelect: [(plot) => charts.zoomToSelection(plot)],
    },
  };
  return new uPlot(options, [[], [], [], ...series.map(() => [])], frame);
}
