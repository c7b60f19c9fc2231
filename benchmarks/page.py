"""How the page scales, in headless Chromium, and whether an open one delays a slot.

Run: PYTHONPATH=tests/support python benchmarks/page.py [METERS]
"""

import statistics
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
from agents import HOUR, T0, delivered, get
from browser import start_chromium, wait_for_text

from metercast.agent.config import load_config
from metercast.agent.service.core import Core
from metercast.agent.service.folders import open_store
from metercast.connectors.domain.slots import Closing, Quality, SlotLoads
from metercast.connectors.web.context import Context, Vitals
from metercast.connectors.web.server import WebServer, agent_app

ROUNDS = 5
WATCH = """
new MutationObserver(() => {
  if (document.querySelector(".days, tbody tr")) requestAnimationFrame(() => (window.readyMs ??= performance.now()));
}).observe(document, { childList: true, subtree: true });
"""
# From a change of the address until the table is laid out again.
CHANGE = """
const [hash, done, start] = [arguments[0], arguments[1], performance.now()];
addEventListener("hashchange", () => done(document.body.offsetHeight && performance.now() - start), { once: true });
location.hash = hash;
"""

count = int(sys.argv[1]) if sys.argv[1:] else 10_000
meters = [f"site-{n // 1000}/floor-{n // 100 % 10}/flat-{n}" for n in range(count)]
random = np.random.default_rng(0)


def close_a_slot(core: Core, hour: int) -> tuple[float, float]:
    """The seconds from an hour's readings to the stored forecasts, and this thread's CPU seconds. One in 50 is lost."""
    group = [
        delivered(f"metercast/in/{meter}", {"ts": T0 + hour * HOUR, "energy_kwh": kwh, "seconds": HOUR})
        for meter, kwh in zip(meters, random.uniform(0.2, 2, count).tolist(), strict=True)
        if hour < 2 or random.random() > 0.02
    ]
    began_s, cpu_s = time.perf_counter(), time.thread_time()
    core.accept(group, lambda: None)
    return time.perf_counter() - began_s, time.thread_time() - cpu_s


with tempfile.TemporaryDirectory() as folder, start_chromium() as driver:
    config = load_config(None, state_dir=Path(folder), clock="event", model="profile", horizon="49h")
    with closing(open_store(config, None)) as store:
        core = Core(config, store)
        for hour in range(4):
            close_a_slot(core, hour)
        until_s = store.archive.until_s
        with store.database.transaction():  # a week of earlier loads, for the page to read
            for hour in range(-168, -1):
                loads = random.uniform(0.2, 2, count), np.full(count, Quality.MEASURED, np.uint8)
                store.archive.save_closing(Closing(SlotLoads(T0 + hour * HOUR, meters, *loads)), HOUR)
            store.archive.mark(until_s)
            store.database.put("simulated", True)  # so the page asks every second, and not every five
        context = Context(config.state_dir, lambda: Vitals("ok", True, 0, {}))
        server = WebServer("127.0.0.1", 0, lambda: agent_app(context))
        server.start()
        get(f"{server.url}/page/site")
        driver.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", {"source": WATCH})
        for name, place in (("the first screen", ""), ("a meter", f"#meter={meters[7]}"), ("the fleet", "#view=fleet")):
            times_ms = []
            for _ in range(ROUNDS):
                driver.get("about:blank")
                driver.get(f"{server.url}/{place}")
                while not (ready_ms := driver.execute_script("return window.readyMs")):
                    time.sleep(0.25)
                times_ms.append(ready_ms)
            print(f"{name}: ready in {statistics.median(times_ms):.0f} ms, at worst {max(times_ms):.0f}", flush=True)
        changes = ("sort=-mean_kw", "sort=gain", "q=f", "q=flat-42", "show=gaps")
        changes_ms = [driver.execute_async_script(CHANGE, f"view=fleet&{change}") for change in changes]
        print(f"sorting or filtering: {statistics.median(changes_ms):.0f} ms, at worst {max(changes_ms):.0f}")

        closings: dict[str, list[tuple[float, float]]] = {"no page": [], "the first screen": [], "the fleet": []}
        for hour in range(4, 4 + 3 * ROUNDS):
            name = list(closings)[hour % 3]
            driver.get("about:blank")
            if name != "no page":
                driver.get(server.url + "/#view=fleet" * (name == "the fleet"))
                wait_for_text(driver, "h1", "")
            closings[name].append(close_a_slot(core, hour))
        for name, times_s in closings.items():
            wall_s, cpu_s = zip(*times_s, strict=True)
            spread = f"{min(wall_s):.2f} to {max(wall_s):.2f}; CPU {statistics.median(cpu_s):.2f}"
            print(f"a slot with {name} open: {statistics.median(wall_s):.2f} s ({spread})")
        driver.get("about:blank")
        server.stop()
