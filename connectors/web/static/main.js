// What is shown, and when it is fetched. A report holds its data; the live page asks the agent.

const POLL_MS = { live: 5000, simulated: 1000 };
const REFRESH_MS = 60_000; // between closings, only problems and corrections change
const HEALTH = {
  ok: ["good", "Live", null],
  starting: ["warn", "Starting", null],
  degraded: ["warn", "Degraded", "An output is failing, and its results are kept until it works: "],
  offline: [
    "bad",
    "No broker",
    "The agent cannot reach its MQTT broker, so no readings arrive. Run metercast status for the cause.",
  ],
  stalled: ["bad", "Stalled", "The agent has stopped taking in readings. See its log."],
};
const TITLES = { fleet: "Meters", alerts: "Alerts", api: "API" };

const report = JSON.parse(byId("report").textContent);
const live = { status: null, shown: null, fetchedMs: 0, isPaused: false, isPressing: false };
let page = report ? () => reportPage(report) : () => null; // builds what `main` shows from what was fetched
let [latestRequest, lastMeter, drawnWidth] = [0, null, innerWidth];

const placeOf = () => `${address.view} ${address.get("meter")}`;
let place = placeOf();

function drawTabs() {
  const tabs = report
    ? { site: "Verdict", fleet: "Meters" }
    : { site: "Site", fleet: "Meters", alerts: "Alerts", api: "API" };
  const tab = ([view, text]) => {
    const href = hashOf(view === "site" ? {} : view === "api" && lastMeter ? { view, meter: lastMeter } : { view });
    return html("a", { href, "data-key": view, "aria-current": view === address.view ? "page" : null }, text);
  };
  fill(byId("tabs"), tokenWanted === null && Object.entries(tabs).map(tab))();
}

function draw() {
  const restore = fill(byId("main"), tokenWanted === null ? page() : kept("sign in", signInForm));
  mountCharts(byId("main"));
  restore();
  drawTabs();
  const name = TITLES[address.view] ?? address.get("meter");
  document.title = name ? `${name} · metercast` : "metercast";
}

function setHealth(style, word, trouble) {
  byId("health").className = `pill ${style}`;
  setText(byId("health"), word);
  setText(byId("trouble"), trouble);
}

function showFailure(error) {
  live.fetchedMs = 0;
  if (error.status === 401) {
    Object.assign(live, { status: null, shown: null });
    page = () => null;
    for (const id of ["pause", "sign", "notice", "clock"]) byId(id).hidden = true;
    setHealth("plain", "Signed out", null);
    return askForToken(error.message);
  }
  setHealth(
    "bad",
    "Disconnected",
    `${error.message.replace(/\.$/, "")}. What you see may be out of date. Trying again.`,
  );
  if (live.shown?.place !== place) {
    page = () => message("No data", html("p", {}, "This appears as soon as the agent can show it."));
    draw();
  }
}

async function fetchPage() {
  const meter = address.get("meter");
  if (address.view === "meter") {
    const tooLong = (error) => (error.status === 422 ? null : Promise.reject(error));
    const view = await ask(`page/meter?${new URLSearchParams({ meter: meter ?? "" })}`).catch(tooLong);
    if (view) lastMeter = meter;
    return [() => (view ? meterPage(view) : missingPage(meter)), view?.forecast?.start_s];
  }
  if (address.view === "fleet") {
    const { rows } = await ask("page/fleet");
    return [() => fleetPage(rows)];
  }
  if (address.view === "api") {
    const [spec, example] = [await ask("openapi.json"), meter ?? (await ask("page/site")).lead?.meter];
    return [() => referencePage(spec, example)];
  }
  const site = await ask("page/site");
  lastMeter = site.lead?.meter;
  return [() => (address.view === "alerts" ? alertsPage(site) : sitePage(site)), site.lead?.forecast?.start_s];
}

async function show(isWanted = () => true) {
  const [request, { until_s, alerts }] = [++latestRequest, live.status];
  const [build, issued] = await fetchPage();
  if (request !== latestRequest || !isWanted()) return;
  page = build;
  Object.assign(live, { shown: { place, until_s, alerts }, fetchedMs: Date.now() });
  const closed = issued ?? until_s; // a slot may have closed since the status was asked for
  setText(byId("clock"), closed ? `As of ${clock.moment(closed, true)} (${clock.zone})` : null);
  draw();
}

function showStatus() {
  const { status, isPaused } = live;
  const [style, word, trouble] = HEALTH[status.health];
  const failing = status.health === "degraded" ? status.failing.join(", ") : "";
  setHealth(isPaused ? "plain" : style, isPaused ? "Paused" : word, trouble && trouble + failing);
  setText(
    byId("notice"),
    status.simulated ? "Simulated data on a fast clock. The gains shown say nothing of accuracy on real meters." : null,
  );
  setText(byId("pause"), isPaused ? "Resume" : "Pause");
  setText(
    byId("sign"),
    status.has_cookie && !status.lapse ? "Sign out" : status.is_writable && !status.may_write ? "Sign in" : null,
  );
}

async function update() {
  const status = await ask("page/status");
  if (status.timezone !== live.status?.timezone) clock.use(status.timezone);
  if (!live.status) tokenWanted = null; // another tab may have signed in
  if (status.may_write !== live.status?.may_write) live.fetchedMs = 0;
  [live.status, kinds] = [status, status.kinds];
  showStatus();
  const { shown } = live;
  if (shown?.place !== place) return show();
  const isDue =
    status.until_s !== shown.until_s || status.alerts !== shown.alerts || Date.now() - live.fetchedMs > REFRESH_MS;
  const isWanted = () => !live.isPaused && !live.isPressing; // a redraw would take away what is being pressed
  if (isDue && isWanted() && address.view !== "api") await show(isWanted);
}

const refresh = () => update().catch(showFailure);

async function poll() {
  if (!document.hidden || !live.status) await refresh();
  setTimeout(poll, live.status?.simulated ? POLL_MS.simulated : POLL_MS.live);
}

async function follow() {
  if (place === placeOf()) return live.shown?.place === place || report ? draw() : null;
  [place, marking, lastTold] = [placeOf(), null, null];
  pointedAt.clear();
  if (report) draw();
  else if (live.status) await show().catch(showFailure);
  scrollTo(0, 0);
  if (tokenWanted === null) byId("main").focus({ preventScroll: true });
}

byId("skip").addEventListener("click", () => byId("main").focus());
byId("sign").addEventListener("click", () =>
  byId("sign").textContent === "Sign out" ? signOut().catch(showFailure) : askForToken(live.status.lapse ?? ""),
);
byId("pause").addEventListener("click", () => {
  live.isPaused = !live.isPaused;
  byId("pause").textContent = live.isPaused ? "Resume" : "Pause";
  if (byId("health").textContent !== "Disconnected") showStatus();
  if (!live.isPaused) refresh();
});
addEventListener("pointerdown", (event) => (live.isPressing = !event.target.closest("select")));
for (const name of ["pointerup", "pointercancel", "contextmenu", "blur"])
  addEventListener(name, () => (live.isPressing = false));
addEventListener("resize", () => drawnWidth !== (drawnWidth = innerWidth) && draw());
matchMedia("screen and (prefers-color-scheme: dark)").addEventListener("change", draw);
addEventListener("hashchange", follow);

if (report) {
  clock.use(report.timezone);
  clock.namesYears = true;
  setHealth("plain", "Backtest", null);
  setText(byId("notice"), report.notice);
  setText(byId("clock"), `Times in ${clock.zone}`);
  draw();
} else {
  document.addEventListener("visibilitychange", () => document.hidden || refresh());
  poll();
}
