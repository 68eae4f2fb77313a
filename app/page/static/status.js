// What `brsl status` says, in the words that the worker gives.

const LETTERS_AT_FIRST = 3;

// A number among the words is a time.
function spelt(words) {
  return words.map((each) => (typeof each === "number" ? el("time", {}, moment(each)) : each));
}

function letterLines({ words, fix }) {
  return [el("div", {}, spelt(words)), el("div", { class: "quiet" }, fix)];
}

function lettersProblem({ letters_problem: problem }) {
  const fix = "Give the worker's login Read on that topic, or run brsl status.";
  return problem && el("p", { class: "note" }, `Dead letters cannot be read (${problem}). ${fix}`);
}

function unitStatus({ lines, letters }, status) {
  const entry = (label, ...content) => el("div", {}, el("dt", {}, label), el("dd", {}, content));
  return [
    el(
      "dl",
      {},
      lines.map(([label, words]) => entry(label, spelt(words))),
    ),
    letters.map((each) => el("div", { class: "letters" }, letterLines(each))),
    lettersProblem(status),
  ];
}

class LetterList extends ShortList {
  constructor() {
    super("letters", LETTERS_AT_FIRST);
    this.node.hidden = true;
  }

  update({ listed, count, no_row: noRow }, status) {
    const name = (each) =>
      each.model
        ? el("a", { href: unitAddress(each) }, each.unit)
        : el("span", {}, each.unit ?? "No known unit");
    const words = (each) => [each.unit !== null && !each.model && el("b", {}, noRow), letterLines(each)];
    const columns = [
      ["Unit", "name", name],
      ["What, and its fix", "wide", words],
    ];
    this.node.hidden = !count && !status.letters_problem;
    show(
      this.node,
      el("h2", {}, "Dead letters of the last 24 hours"),
      count > 0 && this.table("Dead letters", columns, listed, (each) => `${each.reason} ${each.unit}`),
      count > listed.length && el("p", { class: "note" }, "Each unit's own page has the rest."),
      lettersProblem(status),
    );
  }
}
