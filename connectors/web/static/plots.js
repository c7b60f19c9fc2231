// The four charts of a meter. `view` is what connectors/web/views.py makes.

const BANDS = [
  ["band90", "q05", "q95", "90%"],
  ["band80", "q10", "q90", "80%"],
  ["band50", "q25", "q75", "50%"],
];
const EXPERT_COLOURS = 8;

const historyStart = (view) => view.end_s - view.kw.length * view.step_s;
const forecastEnd = (forecast) => forecast.start_s + forecast.mean.length * forecast.step_s;
const slotAt = (view, time) => Math.floor((time - historyStart(view)) / view.step_s);
const leadAt = (forecast, time) => Math.floor((time - forecast.start_s) / forecast.step_s);

function drawForecast(pen, forecast, until) {
  const run = (name) =>
    stretches(forecast.start_s, forecast.step_s, forecast[name].slice(0, leadAt(forecast, until)))[0];
  return [BANDS.map(([style, low, high]) => pen.area(style, run(high), run(low))), pen.line("forecast", [run("mean")])];
}

function drawLoad(pen, view, from, until, isFilled) {
  const first = slotAt(view, from);
  const kw = view.kw.slice(first, slotAt(view, until));
  const runs = stretches(from, view.step_s, kw);
  const estimated = view.estimated.filter((slot) => isKnown(kw[slot - first]));
  return [
    isFilled &&
      runs.map((run) =>
        pen.area("under", run, [
          [run[0][0], 0],
          [run.at(-1)[0], 0],
        ]),
      ),
    pen.line(kw.length > (pen.right - pen.left) / 2 ? "load.thin" : "load", runs),
    estimated.map((slot) => {
      const time = from + (slot - first + 0.5) * view.step_s;
      return svg("circle.estimated", { cx: pen.x(time), cy: pen.y(view.kw[slot]), r: 2.5 });
    }),
  ];
}

// Loads and a forecast between two times, either of which may be missing for part of it.
function loadChart(size, label, view, forecast, from, until, decorate = () => []) {
  const loads = view.kw.slice(slotAt(view, from), slotAt(view, until));
  const bounds = forecast
    ? ["q05", "q95", "mean"].flatMap((name) => forecast[name].slice(0, leadAt(forecast, until)))
    : [];
  const y = powerAxis([...loads, ...bounds], size === "tall" ? 7 : 5);
  const stops = Array.from({ length: (until - from) / view.step_s }, (_, index) => from + (index + 0.5) * view.step_s);
  function read(index) {
    const time = stops[index];
    const [slot, lead] = [slotAt(view, time), forecast ? leadAt(forecast, time) : -1];
    const kind = view.estimated.includes(slot) ? ["estimated", "Estimated"] : ["load", "Load"];
    const isDefault = size === "tall" && view.default_spans?.some(([start, end]) => start <= time && time < end);
    const band = ([style, low, high, name]) => [style, name, range(forecast[low][lead], forecast[high][lead], y.unit)];
    return [
      clock.slot(time - view.step_s / 2, view.step_s),
      time < view.end_s && [...kind, isKnown(view.kw[slot]) ? power(view.kw[slot], y.unit) : "unknown"],
      ...(lead >= 0
        ? [["forecast", "Forecast", power(forecast.mean[lead], y.unit)], ...BANDS.toReversed().map(band)]
        : []),
      Boolean(isDefault) && ["default", "Default state", ""],
    ];
  }
  const marks = (pen) => [
    decorate(pen),
    forecast && drawForecast(pen, forecast, until),
    drawLoad(pen, view, from, Math.min(until, view.end_s), size === "tall"),
  ];
  return chart(size, { label, x: timeAxis(from, until), y, marks, stops, read });
}

function mainChart(view, days, nowLabel) {
  const { forecast, end_s: end } = view;
  const decorate = (pen) => [
    (view.default_spans ?? []).map(([from, until]) => pen.shade("default", from, until)),
    forecast && [
      pen.post("now", end),
      pen.text("middle.major", Math.min(pen.x(end), pen.right - 20), pen.top - 7, nowLabel),
    ],
  ];
  const furthest = days === 1 ? end + 2 * DAY : Infinity; // beside a week ahead, one day would be a sliver
  const until = forecast ? Math.min(forecastEnd(forecast), furthest) : end;
  return loadChart("tall", "Load and forecast", view, forecast, end - days * DAY, until, decorate);
}

function yesterdayChart(view) {
  const until = Math.min(forecastEnd(view.yesterday), view.end_s);
  return loadChart("low", "Yesterday's forecast and the load", view, view.yesterday, view.yesterday.start_s, until);
}

function autocorrelationChart(view) {
  const { acf, step_s: step } = view;
  const { lag, theta } = view.reasons;
  const lowest = Math.min(0, Math.floor(2 * Math.min(...acf, theta ?? 0)) / 2);
  const ticks = [-1, -0.5, 0, 0.5, 1].filter((tick) => tick >= lowest).map((tick) => [tick, minus(String(tick))]);
  const hours = [1, 6, 12, 18, 24].map((hour) => [(hour * HOUR) / step, `${hour} h`]);
  const marks = (pen) => {
    const width = Math.max(0.7 * (pen.x(1) - pen.x(0)), 1);
    const bar = (value, at, style, wide) => {
      const [y, height] = [Math.min(pen.y(value), pen.y(0)), Math.abs(pen.y(value) - pen.y(0))];
      return svg(`rect.${style}`, { x: pen.x(at) - wide / 2, width: wide, y, height, rx: Math.min(2, wide / 4) });
    };
    return [
      acf.map((value, index) => bar(value, index + 1, "bar", width)),
      isKnown(acf[lag - 1]) && bar(acf[lag - 1], lag, "chosen", Math.max(width, 4)),
      isKnown(theta) && [
        pen.rule("theta", theta),
        pen.text("middle.major", pen.x(acf.length / 2), pen.y(theta) - 5, `θ = ${fixed(theta, 2)}`),
      ],
    ];
  };
  return chart("low", {
    label: "Autocorrelation by lag",
    x: { from: 0.4, until: acf.length * 1.04, ticks: () => hours },
    y: { low: lowest, high: 1, ticks },
    marks,
    stops: acf.map((_, index) => index + 1),
    read: (index) => [
      `Lag ${duration((index + 1) * step)}`,
      [index + 1 === lag ? "chosen" : "bar", "Autocorrelation", fixed(acf[index], 2)],
    ],
  });
}

function expertsOf(view) {
  return Object.entries(view.weights.experts).map(([name, shares], index) => ({
    name: name.replaceAll("_", "-"),
    style: `expert${index % EXPERT_COLOURS}`,
    shares,
  }));
}

function weightsChart(view) {
  const [times, experts] = [view.weights.times_s, expertsOf(view)];
  const until = times.at(-1) + view.step_s;
  const edge = (layers) => {
    const points = times.map((time, index) => [
      time,
      Math.min(1, sum(experts.slice(0, layers).map((expert) => expert.shares[index]))),
    ]);
    return [...points, [until, points.at(-1)[1]]];
  };
  return chart("low", {
    label: "The experts' weights",
    x: timeAxis(times[0], until),
    y: { low: 0, high: 1, ticks: [0, 0.5, 1].map((tick) => [tick, percent(tick)]) },
    marks: (pen) => experts.map((expert, index) => pen.area(`layer.${expert.style}`, edge(index + 1), edge(index))),
    stops: times,
    read: (index) => [
      clock.moment(times[index]),
      ...experts.toReversed().map((e) => [e.style, e.name, percent(e.shares[index])]),
    ],
  });
}
