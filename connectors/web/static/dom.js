// Building elements. Children are added as nodes or as text, so a meter's name is never read as markup.

const byId = (id) => document.getElementById(id);
const isShown = (child) => child !== null && child !== undefined && child !== false;
const flatten = (children) => children.flat(Infinity).filter(isShown);

// html("p.note", {title: "…", click: handler}, "text", node, [more])
function html(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  if (!classes.length) element.removeAttribute("class");
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== null) element.setAttribute(name, value);
  }
  element.append(...flatten(children));
  return element;
}

// A redraw keeps the focus and the scrolling of whatever has the same `data-key`, and leaves a `kept` child alone.
function fill(parent, ...children) {
  const keyed = (key) => parent.querySelector(`[data-key="${CSS.escape(key)}"]`);
  const focused = parent.contains(document.activeElement) && document.activeElement.dataset.key;
  const scrolled = [...parent.querySelectorAll(".scroll")].map((one) => [
    one.dataset.key,
    one.scrollLeft,
    one.scrollTop,
  ]);
  const wanted = flatten(children);
  for (const child of [...parent.childNodes]) if (!wanted.includes(child)) child.remove();
  wanted.forEach((child, at) => parent.childNodes[at] === child || parent.insertBefore(child, parent.childNodes[at]));
  return () => {
    for (const [key, left, top] of scrolled) if (left || top) keyed(key)?.scrollTo(left, top);
    if (focused) keyed(focused)?.focus({ preventScroll: true });
  };
}

// For what is being typed into: it is built once, and stays for as long as it is on the page.
const keptNodes = new Map();
function kept(key, build) {
  if (!keptNodes.get(key)?.isConnected) keptNodes.set(key, build());
  return keptNodes.get(key);
}

// Text is set only when it differs, or a screen reader would announce it at every poll.
function setText(element, text) {
  if (element.textContent !== (text ?? "")) element.textContent = text;
  element.hidden = !text;
}

const say = (text) => (byId("spoken").textContent = text);
const note = (...text) => html("p.note", {}, text);
const withCode = (text) => text.split("`").map((part, at) => (at % 2 ? html("code", {}, part) : part));
const message = (title, ...body) => html("section.card.message", {}, html("h1", {}, title), body);
const link = (href, text, key = href) => html("a", { href, "data-key": key }, text);
const field = (label, input) => html("label", {}, html("span", {}, label), input);
const title = (heading, ...about) => html("div.title", {}, html("h1", {}, heading), html("p", {}, about));

function button(text, click, attributes = {}) {
  return html("button", { type: "button", "data-key": attributes["aria-label"] ?? text, click, ...attributes }, text);
}

function choice(options, chosen, attributes) {
  const option = ([value, text]) => html("option", { value, selected: value === chosen ? "" : null }, text);
  return html("select", attributes, Object.entries(options).map(option));
}

function card(heading, aside, ...body) {
  return html("section.card", {}, html("div.head", {}, html("h2", {}, heading), aside), body);
}
