// A small SVG chart: axes, lines, bands, and a read-out that follows the pointer or the arrow keys.

const MARGIN = { left: 44, right: 8, top: 22, bottom: 24 };

function roundTicks(low, high, most) {
  const rough = (high - low) / most;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
}

function powerAxis(values, most) {
  const known = values.filter(isKnown);
  const low = 1.05 * Math.min(0, ...known);
  const high = 1.05 * Math.max(0, ...known) || (low ? 0 : 0.001);
  const unit = unitFor(Math.max(high, -low));
  const ticks = roundTicks(low * unit.factor, high * unit.factor, most);
  const label = (tick) => minus(String(Number(tick.toPrecision(6))));
  return { low, high, unit, title: unit.name, ticks: ticks.map((tick) => [tick / unit.factor, label(tick)]) };
}

// Ticks stand on the local clock's hours, so they stay right across a change of the clocks.
function timeAxis(from, until) {
  const ticks = (width) => {
    const wanted = (until - from) / HOUR / (width / 56);
    const hours = [1, 2, 3, 6, 12].find((choice) => choice >= wanted) ?? 24;
    const found = [];
    let midnights = 0;
    for (let time = from + ((60 - clock.parts(from).minute) % 60) * 60; time <= until; time += HOUR) {
      const { weekday, day, hour, minute } = clock.parts(time);
      const date = wanted > 24 ? weekday : `${weekday} ${day}`;
      const isCrowded = wanted > 42 && hour === "00" && midnights++ % 2 === 1; // then every other day has a label
      if (hour % hours === 0 && !isCrowded) found.push([time, hour === "00" ? date : `${hour}:${minute}`, hour === "00"]);
    }
    return found;
  };
  return { from, until, ticks };
}

// The stretches of consecutive known slots, each as [time, value] from its first slot's start to its last one's end.
function stretches(start, step, values) {
  const found = [];
  values.forEach((value, index) => {
    if (!isKnown(value)) return;
    const time = start + index * step;
    if (!isKnown(values[index - 1])) found.push([[time, value]]);
    found.at(-1).push([time + step / 2, value]);
    if (!isKnown(values[index + 1])) found.at(-1).push([time + step, value]);
  });
  return found;
}

function makePen(xAxis, yAxis, width, height) {
  const [left, right, top, bottom] = [MARGIN.left, width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
  const { low, high } = yAxis;
  const x = (value) => left + ((value - xAxis.from) / (xAxis.until - xAxis.from)) * (right - left);
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
  const path = (points) => `M${points.map(([a, b]) => `${x(a).toFixed(1)} ${y(b).toFixed(1)}`).join("L")}`;
  return {
    ...{ left, right, top, bottom, x, y },
    line: (style, runs) => svg(`path.line.${style}`, { d: runs.map(path).join("") }),
    area: (style, upper, lower) => svg(`path.${style}`, { d: `${path([...upper, ...lower.toReversed()])}Z` }),
    rule: (style, value) => svg(`line.${style}`, { x1: left, x2: right, y1: y(value), y2: y(value) }),
    post: (style, value) => svg(`line.${style}`, { x1: x(value), x2: x(value), y1: top, y2: bottom }),
    text: (style, a, b, text) => svg(`text.${style}`, { x: a, y: b }, text),
    shade(style, from, until) {
      const [a, b] = [Math.max(x(from), left), Math.min(x(until), right)];
      return b > a && svg(`rect.${style}`, { x: a, width: b - a, y: top, height: bottom - top });
    },
  };
}

function drawAxes(pen, xAxis, yAxis) {
  const fits = ([value]) => pen.x(value) < pen.right - 10;
  return [
    yAxis.title && pen.text("end", pen.left - 8, pen.top - 12, yAxis.title),
    yAxis.ticks.map(([value, label]) => [
      pen.rule(value === 0 ? "zero" : "grid", value),
      pen.text("end", pen.left - 8, pen.y(value) + 4, label),
    ]),
    xAxis
      .ticks(pen.right - pen.left)
      .filter(fits)
      .map(([value, label, isMajor]) => [
        isMajor === true && pen.post("grid", value),
        pen.text(isMajor ? "middle.major" : "middle", pen.x(value), pen.bottom + 17, label),
      ]),
  ];
}

// `stops` are the places along x that can be read out, and `read(index)` gives a title and rows of [style, name, value].
function addReadOut(box, picture, pen, stops, read) {
  const tip = html("div.tip", { role: "status", hidden: "" });
  let cursor = null;
  let at = stops.length;
  function show(index) {
    at = Math.max(0, Math.min(stops.length - 1, index));
    const [title, ...rows] = read(at).filter(isShown);
    const lines = rows.map(([style, name, value]) => html("div", {}, html(`i.${style}`), name, html("b", {}, value)));
    fill(tip, html("strong", {}, title), lines);
    tip.hidden = false;
    cursor?.remove();
    cursor = picture.appendChild(pen.post("cursor", stops[at]));
    const x = pen.x(stops[at]);
    tip.style.left = `${Math.max(0, x > box.clientWidth / 2 ? x - tip.offsetWidth - 12 : Math.min(x + 12, pen.right - tip.offsetWidth))}px`;
  }
  function follow(event) {
    const x = event.clientX - picture.getBoundingClientRect().left;
    const distances = stops.map((stop) => Math.abs(pen.x(stop) - x));
    show(distances.indexOf(Math.min(...distances)));
  }
  function hide() {
    tip.hidden = true;
    cursor?.remove();
  }
  function step(event) {
    if (event.key === "Escape") hide();
    if (event.key === "ArrowLeft" || event.key === "ArrowRight") show(at + (event.key === "ArrowLeft" ? -1 : 1));
  }
  const leave = (event) => event.pointerType === "touch" || hide();
  dress(
    box,
    [],
    { pointermove: follow, pointerdown: follow, pointerleave: leave, pointercancel: hide, blur: hide, keydown: step },
    [tip],
  );
}

// Its size comes from the style sheet, so it is drawn by `drawCharts`, once it is in the document.
function chart(size, { label, x, y, marks, stops, read }) {
  const box = html(`div.chart.${size}`, { tabindex: 0, role: "group", "aria-label": label, "data-key": label });
  box.draw = (width, height) => {
    const pen = makePen(x, y, width, height);
    const picture = svg("svg", { width, height, "aria-hidden": true }, drawAxes(pen, x, y), marks(pen));
    box.append(picture);
    addReadOut(box, picture, pen, stops, read);
  };
  return box;
}

function drawCharts(parent) {
  const sized = [...parent.querySelectorAll(".chart")].map((box) => [box, box.clientWidth, box.clientHeight]);
  for (const [box, width, height] of sized) box.draw(width, height);
}

function legend(...entries) {
  return html(
    "div.legend",
    {},
    entries.filter(Boolean).map(([style, name]) => html("span", {}, html(`i.${style}`), name)),
  );
}
