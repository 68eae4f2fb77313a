// The shape of each curve(x) in an equation: what it adds to the output, at each value of its channel.

const CURVE_SIZE = { width: 300, height: 170 };

class Curves {
  constructor() {
    this.node = el("div", { id: "curves" });
    this.plots = [];
  }

  clear() {
    this.plots.splice(0).forEach((plot) => plot.destroy());
    this.node.replaceChildren();
  }

  update(unit, output) {
    const curves = output.equation?.curves ?? [];
    const identity = JSON.stringify([output.name, curves.map((curve) => curve.term)]);
    if (identity !== this.identity) {
      this.identity = identity;
      this.clear();
      this.plots = curves.map(({ term }) => this.add(unit, output, term));
    }
    curves.forEach(({ x, y }, index) =>
      this.plots[index].setData([x, y].map((each) => clamped(each, DRAWABLE))),
    );
  }

  add(unit, output, term) {
    const channel = term.slice(term.indexOf("(") + 1, term.lastIndexOf(")"));
    const named = (name, measure) => (measure ? `${name} (${measure})` : name);
    const words = `what it adds to ${named(output.name, output.measure)}, against ${named(channel, channelOf(unit, channel).measure)}`;
    const frame = plotFrame(`${term}: ${words}`);
    const caption = el(
      "figcaption",
      { class: "estimate" },
      el("code", {}, term),
      " ",
      el("span", { class: "quiet" }, words),
    );
    this.node.append(el("figure", {}, caption, frame));
    const options = {
      ...CURVE_SIZE,
      legend: { show: false },
      cursor: { show: false },
      scales: { x: { time: false } },
      axes: [
        { ...AXIS, size: 28, space: 36, values: axisValues },
        { ...AXIS, size: AXIS_WIDTH, space: 18, values: axisValues },
      ],
      series: [{}, line("model", 2)],
    };
    return new uPlot(options, [[], []], frame);
  }
}
