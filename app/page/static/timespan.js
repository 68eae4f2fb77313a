// The span of time that a unit's charts show, and the controls that choose it.

const SPANS = [
  ["10 min", DAY / 144],
  ["1 h", DAY / 24],
  ["8 h", DAY / 3],
  ["1 day", DAY],
  ["7 days", 7 * DAY],
  ["30 days", 30 * DAY],
];
const FEWEST_ROWS = 20;

class Timespan {
  constructor(onChange, download) {
    // null for the rows that are kept, "whole" for all that is, a length that follows the last row, or [from, to].
    this.zoom = null;
    this.range = [0, 1];
    [this.onChange, this.download] = [onChange, download];
    this.ends = ["From", "To"].map((name) =>
      el("input", { type: "datetime-local", step: 1, "aria-label": name }),
    );
    [this.lengths, this.moves] = [1, 2].map(() => el("div", { class: "controls" }));
    const ends = el("div", { class: "controls" }, this.ends[0], "to", this.ends[1]);
    this.node = el("div", { id: "timespan" }, this.lengths, ends, this.moves);
    this.node.addEventListener("click", ({ target }) => this.press(target.dataset.action));
    ends.addEventListener("change", ({ target }) => this.takeEnds(target));
  }

  // `firstTs` is of all that the charts hold, and `keptTs` of the rows that are at hand without asking.
  update({ firstTs, keptTs, lastTs, periodMs, isThinned }) {
    const since = (start) => [Math.min(start, lastTs - 10 * periodMs), lastTs];
    Object.assign(this, { lastTs, periodMs, recent: since(keptTs), whole: since(firstTs) });
    if (typeof this.zoom === "number") this.range = [lastTs - this.zoom, lastTs];
    else this.range = this.zoom === "whole" ? this.whole : (this.zoom ?? this.recent);
    this.showControls(isThinned);
  }

  zoomTo(zoom) {
    [this.zoom, this.followsFrom] = [zoom, null];
    this.onChange();
  }

  // What the live page must ask the worker to read.
  get wanted() {
    const { zoom, lastTs } = this;
    const whole = (ts) => Math.max(Math.round(ts), 1);
    if (zoom === "whole") return { from: 1 };
    if (Array.isArray(zoom))
      return zoom[0] >= this.recent[0] ? {} : { from: whole(zoom[0]), to: whole(zoom[1]) };
    if (zoom === null || lastTs - zoom >= this.recent[0]) return {};
    // A span that follows the last row is read once, and grows until it is twice too long.
    if (!this.followsFrom || lastTs - this.followsFrom > 2 * zoom) this.followsFrom = lastTs - zoom;
    return { from: whole(this.followsFrom) };
  }

  takeEnds(changed) {
    let [from, to] = this.ends.map(({ value }) => new Date(source.utc ? `${value}Z` : value).getTime());
    // A year that is half typed is a date too.
    if (!(from > 0 && to > 0)) return;
    const length = this.range[1] - this.range[0];
    if (from >= to) [from, to] = changed === this.ends[0] ? [from, from + length] : [to - length, to];
    this.zoomTo([from, to]);
  }

  press(action) {
    const [start, end] = this.range;
    const half = (end - start) / 2;
    const shifted = (shift) => [start + shift, end + shift];
    if (Number(action)) this.zoomTo(Number(action));
    if (action === "csv") this.download();
    if (action === "reset") this.zoomTo(null);
    if (action === "whole") this.zoomTo("whole");
    if (action === "in" && half > 2 * this.periodMs)
      this.zoomTo(end >= this.lastTs ? half : [start + half / 2, end - half / 2]);
    const room = Math.max(start - (source.live ? 0 : this.whole[0]), 0);
    if (action === "earlier") this.zoomTo(shifted(-Math.min(half, room)));
    if (action === "later") this.zoomTo(shifted(Math.min(half, Math.max(this.lastTs - end, 0))));
  }

  showControls(isThinned) {
    const longest = source.live ? Infinity : this.whole[1] - this.whole[0];
    const spans = SPANS.filter(([, ms]) => ms >= FEWEST_ROWS * this.periodMs && ms < longest);
    const button = (action, label, pressed) =>
      el(
        "button",
        { type: "button", "data-key": action, "data-action": action, "aria-pressed": pressed },
        label,
      );
    show(
      this.lengths,
      button("reset", source.live ? "Follow live" : "Whole history", String(this.zoom === null)),
      spans.map(([label, ms]) => button(ms, label, String(this.zoom === ms))),
      source.live && button("whole", "All kept", String(this.zoom === "whole")),
    );
    show(
      this.moves,
      button("earlier", "Earlier"),
      button("later", "Later"),
      button("in", "Zoom in"),
      button("csv", isThinned && !source.live ? "Download CSV (thinned)" : "Download CSV"),
    );
    this.ends.forEach((input, end) => {
      if (input !== document.activeElement) input.value = moment(this.range[end]).replace(" ", "T");
    });
  }
}
