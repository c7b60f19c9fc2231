// Alerts and other problems, each with what to do. They are what connectors/web/problems.py makes.

let kinds = {}; // each one's title and advice, the most urgent first
const URGENT = ["broker_down", "output_failing", "limit"];

const titleOf = (problem) => problem.title ?? kinds[problem.kind].title;
const adviceOf = (problem) => kinds[problem.kind]?.advice;
const badge = (problem) => html(`span.pill.${URGENT.includes(problem.kind) ? "bad" : "warn"}`, {}, titleOf(problem));

const PROBLEM_COLUMNS = [
  column(null, "meter", (problem) => problem.meter),
  column(null, "problem", titleOf),
  column(null, "since", (problem) => localTime(problem.since_s)),
  column(null, "text", (problem) => problem.text),
  column(null, "advice", adviceOf),
];

function problemList(problems, namesMeters) {
  const item = (problem) => {
    const who =
      namesMeters &&
      (problem.meter
        ? link(hashOf({ meter: problem.meter }), problem.meter, `${problem.kind} ${problem.meter}`)
        : "The agent");
    const since = problem.since_s && html("span.aside", {}, `since ${clock.moment(problem.since_s)}`);
    return html(
      "li",
      {},
      html("div.who", {}, badge(problem), who, since || null),
      html("p", {}, problem.text),
      adviceOf(problem) && note(withCode(adviceOf(problem))),
    );
  };
  return html("ul.problems", {}, problems.map(item));
}

function alertsPage({ alerts, alert_count: all }) {
  const rest = all > alerts.length && [
    ` These are the ${alerts.length} most urgent. `,
    link("api/v1/alerts?format=csv", "Download all"),
    ".",
  ];
  return [
    title("Alerts", "Each closes by itself when its cause has ended.", rest),
    all
      ? card(count(all, "open alert"), csvButton("alerts", PROBLEM_COLUMNS, alerts), problemList(alerts, true))
      : card("No open alerts", null),
  ];
}
