// Turning a chart's data into what is drawn.

const DRAWABLE = [-1e100, 1e100];

function quantile(sorted, share) {
  return sorted[Math.round(share * (sorted.length - 1))];
}

// A wild value would flatten everything else, so it is drawn at a fence far outside the usual range.
function fencesOf(columns) {
  const values = Float64Array.from(columns.flat()).sort();
  if (!values.length) return DRAWABLE;
  const [low, high] = [quantile(values, 0.02), quantile(values, 0.98)];
  const reach = 5 * (high - low) || Math.abs(high) || 1;
  return clamped([low - reach, high + reach], DRAWABLE);
}

function clamped(column, [low, high]) {
  return column.map((value) => (value === null ? null : Math.min(Math.max(value, low), high)));
}

// A stop would flatten the running plant, so its values are drawn only within the range of the others in view.
function besideStops(ts, columns, stops, [from, to]) {
  let stop = 0;
  const isOff = ts.map((each) => {
    while (stops[stop]?.[1] < each) stop++;
    return stops[stop]?.[0] <= each;
  });
  const counts = (value, row) => value !== null && !isOff[row] && ts[row] >= from && ts[row] <= to;
  const running = Float64Array.from(columns.flatMap((column) => column.filter(counts))).sort();
  const isFar = (value, row) => isOff[row] && (value < running[0] || value > running.at(-1));
  return columns.map((column) => column.map((value, row) => (isFar(value, row) ? null : value)));
}

// Times and columns, with an empty row in each long gap so that no line crosses it.
function rowsOf(chart, columns, periodMs) {
  const usualStep = quantile(Float64Array.from(chart.steps.slice(1)).sort(), 0.5) ?? 0;
  const longestStep = 8 * Math.max(usualStep, periodMs * chart.stride);
  const rows = [[], ...columns.map(() => [])];
  let ts = 0;
  chart.steps.forEach((step, index) => {
    if (index && step > longestStep) rows.forEach((row, column) => row.push(column ? null : ts + 1));
    ts += step;
    rows.forEach((row, column) => row.push(column ? columns[column - 1][index] : ts));
  });
  return rows;
}

// For each term, the spans of time in which it was in the equation. The last may have no end.
function activeSpans(tracks, events) {
  const termsAt = (index) =>
    tracks.terms.filter((track) => track.coefficient[index] !== null).map((track) => track.term);
  const states = tracks.ts
    .map((ts, index) => [ts, termsAt(index)])
    .concat(events.map((event) => [event.ts, event.support]));
  const spans = new Map();
  for (const [ts, terms] of states.sort((a, b) => a[0] - b[0])) {
    for (const term of terms) if (!spans.has(term)) spans.set(term, []);
    for (const [term, list] of spans) {
      const open = isCurrent(list);
      if (terms.includes(term) && !open) list.push([ts, Infinity]);
      if (!terms.includes(term) && open) list.at(-1)[1] = ts;
    }
  }
  return spans;
}

function isCurrent(spans) {
  return spans.at(-1)?.[1] === Infinity;
}

function isChange(event) {
  return event.kind === CHANGE;
}

function involves(event, term) {
  return event.added.includes(term) || event.removed.includes(term);
}
