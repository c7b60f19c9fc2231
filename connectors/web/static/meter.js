// The page of one meter or group.

const SPANS = [1, 3, 7];
const MOST_FAULTS = 8;

function tile(title, value, detail, hint = null) {
  const [, number, unit] = value.match(/^(\S+) ?(.*)$/);
  const shown = html("div.value", {}, number, unit && html("small", {}, ` ${unit}`));
  return html("div.card.tile", { title: hint }, html("h2", {}, title), shown, html("div.detail", {}, detail));
}

function tiles(view) {
  const { forecast, step_s: step } = view;
  const { rmse, rmse_persistence: persistence, coverage } = view.reasons;
  const last = view.kw.findLastIndex(isKnown);
  const lastStart = historyStart(view) + last * step;
  const when =
    last === view.kw.length - 1 ? `${clock.time(lastStart)}–${clock.time(view.end_s)}` : clock.moment(lastStart);
  const lastTile = tile("Last load", power(view.kw[last]), last < 0 ? "none in 7 days" : when);
  if (!forecast) return html("div.tiles", {}, lastTile);
  const unit = unitFor(forecast.mean[0]);
  const peak = forecast.mean.indexOf(Math.max(...forecast.mean));
  const gain = persistence > 0 ? 1 - rmse / persistence : null;
  const [reach, peakStart] = [forecast.mean.length * step, forecast.start_s + peak * step];
  const peakDay = reach > DAY ? `, ${clock.parts(peakStart).weekday}` : " at";
  return html(
    "div.tiles",
    {},
    lastTile,
    tile(
      `Next ${duration(step)}`,
      power(forecast.mean[0], unit),
      `80%: ${range(forecast.q10[0], forecast.q90[0], unit)}`,
    ),
    tile(
      `Next ${reach > 2 * DAY && reach % DAY === 0 ? count(reach / DAY, "day") : duration(reach)}`,
      `${power((sum(forecast.mean) * step) / HOUR)}h`,
      `peak ${power(forecast.mean[peak])}${peakDay} ${clock.time(peakStart)}`,
    ),
    tile(
      "Gain over persistence",
      (gain >= 0.005 ? "+" : "") + percent(gain),
      isKnown(rmse) ? `RMSE ${figure(rmse, unitFor(persistence))} vs ${power(persistence)}` : "not yet checked",
      "How much smaller the next slot's RMSE has been, over about a week, than that of repeating the last load.",
    ),
    tile(
      "Coverage",
      percent(coverage),
      isKnown(coverage) ? "inside the 80% band" : "not yet checked",
      "How often the next slot's load has fallen between q10 and q90, over about a week. It should be near 80%.",
    ),
  );
}

function loadCard(view, { days, setDays, nowLabel }) {
  const button = (span) => {
    const attributes = { "aria-pressed": span === days, "aria-label": count(span, "day"), "data-key": `days ${span}` };
    return html("button", { ...attributes, click: () => setDays(span) }, `${span} d`);
  };
  const from = view.end_s - days * DAY;
  const keys = legend(
    ["load", view.derived ? "Load" : "Measured load"],
    view.estimated.some((slot) => slot >= slotAt(view, from)) && ["estimated", "Estimated"],
    view.forecast && ["forecast", "Forecast"],
    ...(view.forecast ? BANDS.toReversed().map(([style, , , name]) => [style, name]) : []),
    view.default_spans?.some(([, until]) => until > from) && ["default", "Default state"],
  );
  const hasAny = view.forecast || view.kw.some(isKnown);
  const body = hasAny ? [mainChart(view, days, nowLabel), keys] : blank("No load is known yet.");
  const waiting = !view.forecast && note("There is no forecast yet. One is issued when this meter's next slot closes.");
  return card("Load and forecast", html("div.choices", {}, SPANS.map(button)), body, waiting);
}

function yesterdayCard(view) {
  const [title, forecast] = ["Yesterday's forecast", view.yesterday];
  if (!forecast || forecast.step_s !== view.step_s)
    return card(title, null, blank("No earlier forecast is stored yet."));
  const first = slotAt(view, forecast.start_s);
  const leads = [...forecast.mean.keys()].filter(
    (lead) => isKnown(view.kw[first + lead]) && !view.estimated.includes(first + lead),
  );
  const error = sum(leads.map((lead) => Math.abs(view.kw[first + lead] - forecast.mean[lead]))) / leads.length;
  const inside = leads.filter(
    (lead) => forecast.q10[lead] <= view.kw[first + lead] && view.kw[first + lead] <= forecast.q90[lead],
  );
  const verdict = leads.length
    ? `Off by ${power(error)} on average, with ${inside.length} of ${count(leads.length, "slot")} inside the 80% band.`
    : "Nothing has been measured since.";
  const keys = legend(["load", "What happened"], ["forecast", "Forecast"]);
  return card(
    title,
    html("span.aside", {}, `issued ${clock.moment(forecast.start_s)}`),
    yesterdayChart(view),
    keys,
    note(verdict),
  );
}

function stateNote(view) {
  if (!view.default_spans) return null;
  const spent = sum(view.default_spans.map(([from, until]) => until - from));
  const now = { default: "The default state is in force: simple rules lead. ", network: "A network leads. " }[
    view.reasons.state
  ];
  return note(now, "Time in the default state: ", spent ? `${duration(spent)}, shaded in the 7-day view.` : "none.");
}

function autocorrelationCard(view) {
  const title = "Autocorrelation";
  const state = !view.weights && stateNote(view);
  if (!view.acf.length) return card(title, null, blank("This needs more than a day of loads."), state);
  const { lag, acf, theta } = view.reasons;
  const chosen =
    isKnown(lag) && isKnown(acf) && `The model chose the lag of ${duration(lag * view.step_s)}, at ${fixed(acf, 2)}. `;
  const rule = isKnown(theta)
    ? "It uses its network only above θ."
    : view.weights && "The expert weights take the place of a threshold θ.";
  const text = chosen ? [chosen, rule] : "How closely the load has followed its own earlier values.";
  return card(title, html("span.aside", {}, "last 7 days"), autocorrelationChart(view), note(text), state);
}

function weightsCard(view) {
  if (!view.weights) return null;
  const keys = expertsOf(view)
    .toReversed()
    .map(({ style, name, shares }) => [style, `${name} ${percent(shares.at(-1))}`]);
  return card(
    "Expert weights",
    html("span.aside", {}, "for the next slot"),
    weightsChart(view),
    legend(...keys),
    stateNote(view),
  );
}

function screeningCard({ reasons }) {
  if (!isKnown(reasons.category)) return null;
  const rows = [
    ["Kind of load", reasons.category],
    ["Variation (CV-observation)", `${fixed(reasons.cv_observation, 0)}%`],
    ["Diurnal strength", fixed(reasons.diurnal_strength, 1)],
    ["Expected hourly error (CV)", `${fixed(reasons.expected_cv, 0)}%`],
    ["A network is worth its cost", reasons.network_worthwhile ? "yes" : "no"],
  ];
  return card("Forecastability", html("span.aside", {}, "last 4 weeks"), table(null, rows));
}

function problemsCard(view) {
  const first = view.kw.findIndex(isKnown);
  const unknown = view.kw.slice(Math.max(first, 0)).filter((kw) => !isKnown(kw)).length;
  const change = view.reasons.change_kw;
  const items = flatten([
    view.warnings.map((warning) =>
      html("li.warning", {}, warning.text, html("time", {}, clock.moment(warning.last_s))),
    ),
    unknown > 0 && html("li", {}, `${count(unknown, "slot")} unknown in the last 7 days`),
    view.estimated.length > 0 && html("li", {}, `${count(view.estimated.length, "slot")} estimated in the last 7 days`),
    Boolean(change) &&
      html(
        "li",
        {},
        `The level has lately ${change > 0 ? "risen" : "fallen"} by ${power(Math.abs(change))}, and stayed there`,
      ),
  ]);
  const faults = view.rejections
    .slice(0, MOST_FAULTS)
    .map(({ reason, times, last_s }) => [reason, times.toLocaleString("en"), clock.moment(last_s)]);
  return card(
    "Data problems",
    null,
    items.length > 0 && html("ul.problems", {}, items),
    faults.length > 0 && table(["Set aside or repaired", "Times", "Last"], faults),
    !items.length && !faults.length && html("p.fine", {}, "None in the last 7 days."),
  );
}

function heading(view) {
  const node = tree.nodes.get(view.meter);
  const groups = view.meter
    .split("/")
    .slice(0, -1)
    .map((_, depth, names) => names.slice(0, depth + 1).join("/"));
  const crumb = (id) => [
    html("a", { href: tree.nodes.get(id)?.isListed ? linkTo(id) : null }, nameOf(id)),
    html("span.slash", {}, "/"),
  ];
  const members = count(node?.meters ?? 0, "meter");
  const kind = node?.meters
    ? view.derived
      ? `Sum of ${members}`
      : `Meter above ${members}`
    : view.derived
      ? "Worked out from other meters"
      : "Meter";
  const issued = view.forecast && ` · model ${view.forecast.model} · issued ${clock.moment(view.forecast.start_s)}`;
  const ailment = node?.ailment && html("span.pill.warn", {}, AILMENTS[node.ailment]);
  return html(
    "div.title",
    {},
    html("h1", {}, groups.map(crumb), nameOf(view.meter)),
    ailment,
    html("p", {}, kind, issued),
  );
}

function meterPage(view, options) {
  const small = [yesterdayCard(view), autocorrelationCard(view), weightsCard(view)];
  const facts = html("div.stack", {}, screeningCard(view), problemsCard(view));
  return [heading(view), tiles(view), loadCard(view, options), html("div.cards", {}, small, facts)];
}
