// Building elements and wording figures. Names only ever become text nodes or attribute values.

const SVG_TAGS = new Set(["svg", "rect", "line", "title"]);

function el(tag, attributes, ...children) {
  const node = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== null && value !== undefined && value !== false) node.setAttribute(name, value);
  }
  const given = children.flat(Infinity).filter((child) => child || child === 0);
  node.append(...given.map((child) => (typeof child === "string" ? inOrder(child) : child)));
  return node;
}

// A mark that overrides the direction of writing would turn a name round, and the words after it.
function inOrder(text) {
  return text.replace(/[\u202a-\u202e\u2066-\u2069]/g, (mark) => `\\u${mark.charCodeAt(0).toString(16)}`);
}

// Like replaceChildren, but nodes stay in place, so an update takes neither focus nor selected text.
function show(parent, ...children) {
  const focused = document.activeElement;
  patchChildren(parent, el("div", {}, children));
  if (focused !== document.activeElement && focused.isConnected) focused.focus({ preventScroll: true });
}

function patchChildren(parent, model) {
  const identity = (node, index) => `${node.nodeName} ${node.dataset?.key ?? index}`;
  const existing = new Map([...parent.childNodes].map((node, index) => [identity(node, index), node]));
  const wanted = [...model.childNodes].map((node, index) => {
    const kept = existing.get(identity(node, index));
    existing.delete(identity(node, index));
    return kept ? patch(kept, node) : node;
  });
  existing.forEach((node) => node.remove());
  wanted.forEach((node, index) => {
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index] ?? null);
  });
}

function patch(node, model) {
  if (node.isEqualNode(model)) return node;
  if (node.nodeType === Node.TEXT_NODE) {
    node.data = model.data;
    return node;
  }
  for (const name of node.getAttributeNames()) if (!model.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of model.attributes) node.setAttribute(name, value);
  patchChildren(node, model);
  return node;
}

// `columns` are [heading, class, cell of a row], or false to leave one out.
function table(label, columns, rows, rowAttributes = () => ({})) {
  const shown = columns.filter(Boolean);
  const cells = (row) =>
    shown.map(([heading, kind, cell]) => el("td", { class: kind, "data-label": heading }, cell(row)));
  return el(
    "table",
    { "aria-label": label },
    el(
      "thead",
      {},
      el(
        "tr",
        {},
        shown.map(([heading, kind]) => el("th", { class: kind, scope: "col" }, heading)),
      ),
    ),
    el(
      "tbody",
      {},
      rows.map((row) => el("tr", rowAttributes(row), cells(row))),
    ),
  );
}

function query(fields) {
  return new URLSearchParams(Object.entries(fields).filter(([, value]) => value)).toString();
}

function unitAddress({ model, unit }, output) {
  return `#${query({ model, unit, output })}`;
}

const NONE = "–";

function figure(value, digits = 4) {
  if (value === null || value === undefined) return NONE;
  const size = Math.abs(value);
  const rounded = Number(
    value.toPrecision(size < 1e7 ? Math.max(digits, Math.ceil(Math.log10(size))) : digits),
  );
  const text = size !== 0 && (size >= 1e7 || size < 1e-4) ? rounded.toExponential() : String(rounded);
  return text.replace(/^-/, "−");
}

// To the decimal place of its uncertainty's second digit, so that live figures keep their width.
function figureWithin(value, spread) {
  const decimals = 1 - Math.floor(Math.log10(spread));
  if (value === null || !(decimals <= 7) || !(Math.abs(value) < 1e7)) return figure(value, 5);
  return value
    .toFixed(Math.max(decimals, 0))
    .replace(/^-(?=[0.]*$)/, "")
    .replace(/^-/, "−");
}

function axisFigure(value, step) {
  const digits = value ? Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(step)) + 2 : 1;
  return figure(value, Math.min(Math.max(digits, 1), 10));
}

function percent(share, decimals = 0) {
  return share === null || share === undefined ? NONE : `${(100 * share).toFixed(decimals)}%`;
}

function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

function moment(ts) {
  if (ts === null || ts === undefined) return NONE;
  const shift = source.utc ? 0 : new Date(ts).getTimezoneOffset() * 60000;
  return new Date(ts - shift).toISOString().replace("T", " ").slice(0, -5);
}

function zoneName() {
  return source.utc ? "UTC" : Intl.DateTimeFormat().resolvedOptions().timeZone;
}

const MAX_CONDITION_LINES = 3;

function tag(kind, tone = KINDS.get(kind).tone) {
  return el("span", { class: `tag ${tone}` }, KINDS.get(kind).label);
}

function lacksBaseline({ watch }) {
  return watch.kind === NO_BASELINE || watch.kind === LEARNING;
}

function watchLine({ watch }) {
  return el("span", { class: "quiet" }, KINDS.get(watch.kind).label, watch.text && `: ${watch.text}`);
}

// A channel's engineering unit and description, where the plant file gives them.
function channelOf(unit, name) {
  return unit.channels.find(([each]) => each === name)?.[1] ?? {};
}

function withMeasure(text, measure) {
  return measure && text !== NONE ? `${text} ${measure}` : text;
}

function conditionLines(conditions) {
  const line = ({ kind, text, ts }, more) =>
    el(
      "div",
      { class: "condition" },
      tag(kind),
      " ",
      el(
        "span",
        {},
        text,
        el(
          "span",
          { class: "quiet" },
          ts !== null && [" · ", el("span", {}, moment(ts))],
          more > 0 && ` · and ${more} more`,
        ),
      ),
    );
  if (conditions.length <= MAX_CONDITION_LINES) return conditions.map((each) => line(each, 0));
  // One line for each kind, so that many changes do not hide a silent channel.
  const ofKind = (kind) => conditions.filter((each) => each.kind === kind);
  return [...new Set(conditions.map((each) => each.kind))].map((kind) =>
    line(ofKind(kind)[0], ofKind(kind).length - 1),
  );
}
