// The views' data, asked of the worker once a second.

// A worker that drains a backlog can take some seconds to answer.
const ANSWER_TIMEOUT = 15000;
const PROBLEMS_EVERY = 3000;
let lastGoodAt = null;

async function fetchJson(address) {
  try {
    const response = await fetch(address, { signal: AbortSignal.timeout(ANSWER_TIMEOUT) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

function ask(name, fields) {
  return fetchJson(`page/${name}.json?${query(fields)}`);
}

function trouble(status) {
  if (!status) return "Connection lost: the worker does not answer.";
  return status.problem && `The worker cannot read Kafka (${status.problem}).`;
}

const source = {
  live: true,
  utc: false,
  overview: (filter) => ask("overview", filter),
  unit: (choice) => ask("unit", choice),

  download({ unit: { model, unit }, range, timespan }) {
    const [from, to] = range.map((ts) => Math.max(Math.round(ts), 1));
    const span = { from: timespan.zoom === "whole" ? 1 : from, to };
    saveFile(`page/rows.csv?${query({ model, unit, ...span })}`, `${unit}-${model}`);
  },

  pauseAfter(answer) {
    const starting =
      answer &&
      !answer.status.problem &&
      (answer.view?.loading || answer.view?.span?.loading || (answer.status.loading && !answer.view?.total));
    return starting ? 400 : 1000;
  },

  announce(status) {
    const problem = trouble(status);
    if (!problem) lastGoodAt = Date.now();
    const age = lastGoodAt ? ` What you see dates from ${moment(lastGoodAt)}.` : "";
    const banner = document.getElementById("banner");
    show(banner, problem ? `${problem}${age} Trying again.` : status.notices.join(" "));
    banner.hidden = !banner.textContent;
    document.body.classList.toggle("stale", Boolean(problem));
    let state = problem ? "Disconnected" : "Live";
    if (!problem && status.replayed) state = "Replaying history";
    if (!problem && status.quiet_since_ms)
      state = `${status.replayed ? "Replay ended" : "No rows since"} ${moment(status.quiet_since_ms)}`;
    const kind = problem ? "lost" : status.quiet_since_ms ? "idle" : "flowing";
    show(
      document.getElementById("status"),
      el("span", { class: `state ${kind}` }, state),
      ` · times in ${zoneName()}`,
    );
    document.title = `${problem ? "Disconnected · " : status.attention ? `(${status.attention}) ` : ""}${view.title} · brsl`;
  },

  summary({ total }, { attention, loading, models }) {
    const units = counted(total, models > 1 ? "unit model" : "unit");
    const headline = attention
      ? `${attention.toLocaleString("en")} of ${units} ${attention === 1 ? "needs" : "need"} attention`
      : `${units}, nothing needs attention`;
    return el(
      "h1",
      {},
      total ? headline : "Plant",
      loading && total > 0 && el("span", { class: "quiet" }, " still reading earlier records"),
    );
  },

  accuracy: () => null,
  footer: () => null,
};

// What the worker itself cannot get past, such as records in the wrong partition.
async function showProblems() {
  const problems = document.hidden ? null : await fetchJson("problems");
  if (Array.isArray(problems)) {
    const banner = document.getElementById("problems");
    show(
      banner,
      problems.map((problem) => el("p", {}, String(problem))),
    );
    banner.hidden = !problems.length;
  }
  setTimeout(showProblems, PROBLEMS_EVERY);
}

start();
showProblems();
