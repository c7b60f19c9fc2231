// uPlot, with what every chart here has: the page's colours, a read-out that is also its key, the keyboard, and a table.

const plots = new Set();
const pointedAt = new Map(); // by chart, the x that is being read. It outlasts a redraw.
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

// Round hours and midnights of the site's clock, which may change within the chart.
function timeTicks(plot, _, from, until) {
  const room = plot.bbox.width / devicePixelRatio / 62;
  const gap = [15, 30, 60, 180, 360, 720, 1440, 2880, 5760].find((one) => (until - from) / 60 / one <= room) ?? 10080;
  const minuteOf = (time) =>
    clock
      .time(time)
      .split(":")
      .reduce((hour, minute) => hour * 60 + Number(minute));
  const [stride, ticks] = [Math.min(gap, 60) * 60, []];
  let time = Math.ceil(from / 900) * 900;
  while (minuteOf(time) % (stride / 60)) time += 900;
  for (; time <= until; time += stride) if (minuteOf(time) % Math.min(gap, 1440) === 0) ticks.push(time);
  return ticks.filter((_, at) => at % Math.ceil(gap / 1440) === 0);
}

const TIME_AXIS = {
  splits: timeTicks,
  values: (_, ticks) =>
    ticks.map((time) => (clock.time(time) === "00:00" ? clock.day(time).split(" ", 2).join(" ") : clock.time(time))),
};

function stroked(name, width, dash = []) {
  const isAlone = (values, at) => isKnown(values[at]) && !isKnown(values[at - 1]) && !isKnown(values[at + 1]);
  const filter = (plot, series) => [...plot.data[series].keys()].filter((at) => isAlone(plot.data[series], at));
  const points = { show: false, filter, size: 5, fill: colour(name) };
  return { stroke: colour(name), width, dash: dash.map((px) => px * devicePixelRatio), points };
}

// Drawing beside the series, in CSS pixels.
function penOf(plot) {
  const { ctx, bbox } = plot;
  const x = (value) => Math.min(Math.max(plot.valToPos(value, "x", true), bbox.left), bbox.left + bbox.width);
  return {
    shade(from, until, fill, text) {
      if (x(from) === x(until)) return;
      ctx.fillStyle = fill;
      ctx.fillRect(x(from), bbox.top, Math.max(x(until) - x(from), devicePixelRatio), bbox.height);
      if (text) this.write(text, x(from) + 3, bbox.top + 12 * devicePixelRatio, "left");
    },
    post(at, text) {
      if (at < plot.scales.x.min || at > plot.scales.x.max) return;
      ctx.fillStyle = colour("soft");
      ctx.fillRect(x(at), bbox.top, devicePixelRatio, bbox.height);
      this.write(
        text,
        x(at),
        bbox.top - 5 * devicePixelRatio,
        x(at) > bbox.left + bbox.width - 40 ? "right" : "center",
      );
    },
    write(text, left, top, textAlign) {
      const font = `600 ${11 * devicePixelRatio}px system-ui, sans-serif`;
      Object.assign(ctx, { fillStyle: colour("ink"), font, textAlign, textBaseline: "alphabetic" });
      ctx.fillText(text, left, top);
    },
  };
}

// `read(index)` gives a title and items of a style, a name and a value. `series` are uPlot's, each with its `values`.
function chart({ key, label, height, xs, span, xAxis, yRange, yText, series, bands, paint, read, start, drag, keys }) {
  const readout = html("div.readout");
  const inView = [...xs.keys()].filter((at) => span[0] <= xs[at] && xs[at] <= span[1]);
  const nearest = (x) => inView.reduce((best, at) => (Math.abs(xs[at] - x) < Math.abs(xs[best] - x) ? at : best));
  let [plot, index] = [null, nearest(pointedAt.get(key) ?? start)];
  const cursor = html("div.cursor");

  function point(at, isChosen = true) {
    index = at;
    if (isChosen) pointedAt.set(key, xs[at]);
    const [heading, ...items] = read(at).filter(Boolean);
    const item = ([style, name, value]) => html("span", {}, html(`i.${style}`), `${name} `, html("b", {}, value), " ");
    readout.replaceChildren(html("strong", {}, heading, " "), ...items.map(item));
    cursor.hidden = !pointedAt.has(key);
    cursor.style.left = `${plot.valToPos(xs[at], "x")}px`;
  }

  function keydown(event) {
    const moves = { ArrowLeft: -1, ArrowRight: 1, PageUp: -12, PageDown: 12, Home: -Infinity, End: Infinity };
    if (event.ctrlKey || event.metaKey || event.altKey || !(event.key in moves || keys?.[event.key])) return;
    event.preventDefault();
    if (!(event.key in moves)) return keys[event.key]();
    point(Math.min(Math.max(index + moves[event.key], inView[0]), inView.at(-1)));
    say(readout.textContent);
  }

  const about = { tabindex: 0, role: "img", "aria-label": `${label} The arrow keys read it.`, "data-key": key };
  const frame = html("div.chart", { ...about, keydown });
  frame.style.height = `${height}px`;
  frame.mount = () => {
    const axis = { stroke: colour("soft"), grid: { stroke: colour("grid"), width: 1 }, ticks: { show: false } };
    function dragged({ select: { left, width } }) {
      // Later, since a plot that is destroyed within its own `mouseup` goes on listening for it.
      if (width > 4 && frame.isConnected)
        setTimeout(drag, 0, plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
    }
    const options = {
      width: frame.clientWidth,
      height,
      padding: [18, 16, 0, 0],
      legend: { show: false },
      cursor: { x: false, y: false, points: { show: false }, drag: { x: Boolean(drag), setScale: false } },
      scales: { x: { time: false, range: () => span }, y: { range: yRange } },
      axes: [
        { ...axis, size: 26, ...xAxis },
        { ...axis, size: 62, values: (_, ticks) => ticks.map(yText) },
      ],
      series: [{}, ...series.map(({ values, ...style }) => style)],
      bands,
      hooks: { drawAxes: [(plot) => paint?.(penOf(plot))], setSelect: [dragged], ready: [() => point(index, false)] },
    };
    plot = new uPlot(options, [xs, ...series.map(({ values }) => values)], frame);
    plot.over.append(cursor);
    const follow = (event) =>
      point(nearest(plot.posToVal(event.clientX - plot.over.getBoundingClientRect().left, "x")));
    for (const name of ["pointermove", "pointerdown"]) plot.over.addEventListener(name, follow);
    plots.add(plot);
  };
  return [frame, readout];
}

function mountCharts(parent) {
  for (const plot of plots) if (!plot.root.isConnected && plots.delete(plot)) plot.destroy();
  for (const frame of parent.querySelectorAll(".chart:empty")) frame.mount();
}

// The buttons that give a chart's figures as a table and as CSV, and that table if it is open.
function figuresOf(key, name, columns, rows) {
  const buttons = [opener(key, "Table", `Table of ${name}`), csvButton(name, columns, rows)];
  return [buttons, address.isOpen(key) && html("div.long", {}, table(name, columns, rows))];
}
