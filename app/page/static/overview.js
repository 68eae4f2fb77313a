// Every unit at a glance, those that need attention first.

const PAGE_UNITS = 50;
const NOTABLE_MISSES = 0.3;

function missStrip(misses) {
  const bar = (share, index) => {
    const height = Math.round(2 + 18 * Math.sqrt(share));
    return el("rect", {
      x: 6 * index,
      y: 20 - height,
      width: 4,
      height,
      class: share > NOTABLE_MISSES ? "notable" : null,
    });
  };
  const label = `Share of values outside the interval over time; at worst ${percent(Math.max(...misses))}`;
  const bars = misses.map((share, index) => share !== null && bar(share, index));
  return el(
    "svg",
    { class: "strip", width: 6 * misses.length, height: 20, role: "img", "aria-label": label },
    bars,
  );
}

function ratioText(ratio) {
  return ratio === null ? NONE : `${figure(ratio, ratio < 0.1 ? 1 : 2)}×`;
}

class Overview {
  constructor(address) {
    this.title = source.live ? "Plant" : "Backtest report";
    this.filter = {
      search: address.get("search") ?? "",
      condition: address.get("condition") ?? "",
      start: 0,
    };
    const search = el("input", {
      type: "search",
      placeholder: "Search units",
      "aria-label": "Search units",
      maxlength: 100,
      value: this.filter.search,
    });
    search.addEventListener("input", () => this.narrow({ search: search.value }));
    [this.top, this.accuracy, this.bottom, this.list] = [1, 2, 3, 4].map(() => el("div", {}));
    this.alarms = new AlarmList();
    this.letters = new LetterList();
    this.counts = el("div", { class: "counts", role: "group", "aria-label": "Show units by condition" });
    this.pager = el("div", { class: "controls pager" });
    this.counts.addEventListener("click", ({ target }) => {
      const button = target.closest("button");
      if (button) this.narrow({ condition: button.value === this.filter.condition ? "" : button.value });
    });
    this.pager.addEventListener(
      "click",
      ({ target }) => target.value && this.narrow({ start: Number(target.value) }),
    );
    const units = el(
      "section",
      { id: "units" },
      el("div", { class: "heading" }, this.counts, search),
      this.list,
      this.pager,
    );
    this.node = el(
      "div",
      {},
      this.top,
      this.alarms.node,
      this.letters.node,
      this.accuracy,
      units,
      this.bottom,
    );
  }

  narrow(fields) {
    Object.assign(this.filter, { start: 0 }, fields);
    history.replaceState(null, "", `#${query({ ...this.filter, start: 0 })}`);
    refresh();
  }

  fetch() {
    return source.overview(this.filter);
  }

  destroy() {}

  update(plant, status) {
    if (this.filter.start && this.filter.start >= plant.matched) return this.narrow({});
    show(this.top, source.summary(plant, status));
    this.alarms.update(plant, status);
    if (source.live) this.letters.update(plant.letters, status);
    show(this.accuracy, source.accuracy());
    show(this.bottom, source.footer());
    this.showCounts(plant);
    show(
      this.list,
      plant.units.length
        ? this.unitTable(plant, status)
        : el("p", { class: "empty" }, this.whyEmpty(plant, status)),
    );
    this.showPager(plant);
  }

  whyEmpty(plant, status) {
    if (plant.total) return "No unit matches.";
    if (!source.live) return "No unit had any rows.";
    return status.loading
      ? "Reading the plant's topics…"
      : "No unit has published a row yet. Units appear here as their samples arrive.";
  }

  showCounts({ counts, total }) {
    const button = (kind, label, count) =>
      el(
        "button",
        {
          type: "button",
          value: kind,
          "data-key": kind,
          class: count ? KINDS.get(kind)?.tone : "none",
          "aria-pressed": String(kind === this.filter.condition),
        },
        el("b", {}, count.toLocaleString("en")),
        " ",
        label,
      );
    const kinds = [...KINDS].filter(([kind]) => counts[kind] || kind === this.filter.condition);
    show(
      this.counts,
      button("", "All", total),
      kinds.map(([kind, { label }]) => button(kind, label, counts[kind] ?? 0)),
    );
  }

  unitTable({ units }, status) {
    const columns = [
      ["Unit", "name", (unit) => el("a", { href: unitAddress(unit) }, unit.unit)],
      status.models > 1 && ["Model", "name quiet", (unit) => unit.model],
      [
        "Condition",
        "wide",
        (unit) => (unit.conditions.length ? conditionLines(unit.conditions) : watchLine(unit)),
      ],
      !source.live && ["Error / last value's", "number", (unit) => ratioText(unit.ratio)],
      ["In interval", "number", (unit) => percent(unit.coverage)],
      [source.live ? "Recent misses" : "Misses over time", "optional", (unit) => missStrip(unit.misses)],
      source.live
        ? ["Last row", "time labelled quiet", (unit) => moment(unit.ts)]
        : ["Rows", "number optional", (unit) => unit.rows.toLocaleString("en")],
    ];
    return table("Units", columns, units, (unit) => ({ "data-key": unitAddress(unit) }));
  }

  showPager({ matched, units }) {
    const { start } = this.filter;
    const button = (label, value, possible) =>
      el("button", { type: "button", value, disabled: !possible && "" }, label);
    show(
      this.pager,
      matched > PAGE_UNITS && [
        el(
          "span",
          { class: "quiet" },
          `${start + 1} to ${start + units.length} of ${matched.toLocaleString("en")}`,
        ),
        button("Previous", start - PAGE_UNITS, start > 0),
        button("Next", start + PAGE_UNITS, start + PAGE_UNITS < matched),
      ],
    );
  }
}
