// Alarms as lists: those of the whole plant, and one unit's conditions.

const ALARMS_AT_FIRST = 8;

function isStanding(alarm) {
  return alarm.cleared_ts === null;
}

function alarmKey(alarm) {
  return `${alarm.ts} ${alarm.kind} ${unitAddress(alarm, alarm.channel)}`;
}

function alarmTag(alarm) {
  return isStanding(alarm) ? tag(alarm.kind) : tag(alarm.kind, "plain");
}

// A section that lists the first few of its rows, and all of them on request.
class ShortList {
  constructor(id, atFirst = ALARMS_AT_FIRST) {
    this.atFirst = atFirst;
    this.node = el("section", { id });
    this.isWhole = false;
    this.node.addEventListener("click", ({ target }) => {
      if (!target.dataset.all) return;
      this.isWhole = true;
      refresh();
    });
  }

  table(label, columns, rows, keyOf = alarmKey) {
    const shown = this.isWhole ? rows : rows.slice(0, this.atFirst);
    return [
      table(label, columns, shown, (row) => ({ "data-key": keyOf(row) })),
      shown.length < rows.length &&
        el("button", { type: "button", "data-all": "yes" }, `List all ${rows.length}`),
    ];
  }
}

class AlarmList extends ShortList {
  constructor() {
    super("alarms");
  }

  update({ alarms, changes, counts, total }, status) {
    const { standing, count, cleared } = alarms;
    const changed = changes.map((change) => ({ ...change, kind: CHANGED, channel: change.output }));
    const last = (alarm) => alarm.cleared_ts ?? alarm.ts;
    const recent = [...cleared, ...changed].sort((a, b) => last(b) - last(a));
    const columns = [
      ["Unit", "name", (alarm) => el("a", { href: unitAddress(alarm, alarm.channel) }, alarm.unit)],
      status.models > 1 && ["Model", "name quiet", (alarm) => alarm.model],
      ["Kind", "kind", alarmTag],
      ["What", "wide", (alarm) => alarm.summary],
      ["Raised", "time labelled", (alarm) => moment(alarm.ts)],
    ];
    const ended = ["Cleared", "time labelled", (alarm) => moment(alarm.cleared_ts)];
    const unwatched = (counts[NO_BASELINE] ?? 0) + (counts[LEARNING] ?? 0);
    const title = source.live ? "Standing alarms" : "Alarms that stand at the end";
    this.node.hidden = !total;
    this.node.classList.toggle("raised", count > 0);
    show(
      this.node,
      el(
        "h2",
        {},
        `${title}: ${count ? count.toLocaleString("en") : status.loading ? "none so far" : "none"}`,
      ),
      count > 0 && this.table("Standing alarms", columns, standing),
      count > standing.length && el("p", { class: "note" }, "The counts below lead to the rest."),
      unwatched > 0 &&
        el(
          "p",
          { class: "note" },
          `${unwatched.toLocaleString("en")} of ${total.toLocaleString("en")} cannot raise a deviation: `,
          counts[NO_BASELINE] ? "the plant file sets no baseline." : "the baseline is still being learned.",
        ),
      recent.length > 0 && [
        el("h2", {}, source.live ? "Recent" : "Latest before the end"),
        this.table("Recent alarms", [...columns, ended], recent),
      ],
    );
  }
}

function movedTerm({ term, baseline, now }) {
  const shift =
    baseline * now > 0 && ` (${now / baseline > 1 ? "+" : "−"}${percent(Math.abs(now / baseline - 1))})`;
  return el("li", {}, el("code", {}, term), ` from ${figure(baseline, 3)} to ${figure(now, 3)}`, shift);
}

class ConditionList extends ShortList {
  constructor(showOnCharts) {
    super("conditions");
    this.node.hidden = true;
    this.node.addEventListener("click", ({ target }) => {
      if (target.dataset.episode) showOnCharts(this.episodes[target.dataset.episode]);
    });
  }

  update(unit) {
    this.episodes = [...(unit?.episodes ?? [])].reverse().sort((a, b) => isStanding(b) - isStanding(a));
    this.node.hidden = !this.episodes.length;
    this.node.classList.toggle("raised", this.episodes.some(isStanding));
    const words = (episode) => {
      const { description } = channelOf(unit, episode.channel);
      return [
        episode.summary,
        description && el("span", { class: "quiet" }, ` · ${description}`),
        episode.terms.length > 0 &&
          el("ul", { class: "moved", "aria-label": "Coefficients that moved" }, episode.terms.map(movedTerm)),
      ];
    };
    const button = (episode) =>
      el(
        "button",
        {
          type: "button",
          "data-episode": this.episodes.indexOf(episode),
          "aria-label": `Show on the charts: ${episode.summary}`,
        },
        "Show",
      );
    const columns = [
      ["Kind", "kind", alarmTag],
      ["Condition", "wide", words],
      ["Began about", "time optional quiet", (episode) => moment(episode.onset_ts)],
      ["Raised", "time labelled", (episode) => moment(episode.ts)],
      [
        "Cleared",
        "time labelled",
        (episode) => (isStanding(episode) ? "not yet" : moment(episode.cleared_ts)),
      ],
      ["", "number", button],
    ];
    show(this.node, this.table("Conditions", columns, this.episodes));
  }
}
