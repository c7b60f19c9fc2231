"""Every query of the Grafana dashboards, against a real InfluxDB that a real agent filled from the compose demo."""

import itertools
import json
import re
import runpy
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from agents import HOUR, issued_until, query, send
from servers import wait_until

from metercast.agent.config import load_config
from metercast.agent.service import heartbeat
from metercast.agent.service.process import Service
from metercast.connectors.domain.forecasts import COLUMNS
from metercast.connectors.domain.grid import iso

DEPLOY = Path(__file__).parents[2] / "deploy"
BOARDS = {file.stem: json.loads(file.read_text()) for file in sorted((DEPLOY / "grafana/dashboards").glob("*.json"))}
ODD = "O'Neill's \"shed\", (1) $x"
DAYS = 2


class Grafana:
    """Fills in a query as Grafana does, for a dashboard's own time range."""

    def __init__(self, influxdb, board, **chosen):
        self.influxdb, self.board, self.chosen = influxdb, board, chosen
        hours = [int(re.fullmatch(r"now(?:([+-]\d+)h)?", board["time"][end])[1] or 0) for end in ("from", "to")]
        self.from_s, self.to_s = (int(time.time()) + hour * HOUR for hour in hours)
        self.options = {}
        for variable in board["templating"]["list"]:
            self.options[variable["name"]] = values = [row["value"] for row in self.run(variable["query"])]
            assert values, variable
            assert chosen.setdefault(variable["name"], values[0]) in values

    def run(self, text):
        text = text.replace("$timeFilter", f"time >= {self.from_s}000ms and time <= {self.to_s}999ms")
        text = text.replace("$__interval", "2s")  # the test's agent lives for seconds
        quoted = {name: "'" + value.replace("'", r"\'") + "'" for name, value in self.chosen.items()}
        return self.influxdb.query(re.sub(r"\$\{(\w+):singlequote}", lambda match: quoted[match[1]], text))

    def panel(self, title):
        (panel,) = (panel for panel in self.board["panels"] if panel["title"] == title)
        return [self.run(target["query"]) for target in panel["targets"]]


def fill(config, mosquitto, influxdb, demo, now_s):
    """The demo's site, and beside it a lone meter with an odd name and a group that has a meter of its own."""
    past = list(itertools.takewhile(lambda m: m.time_s <= now_s, demo["Simulation"](config, now_s).messages()))
    traffic = []
    for time_s, messages in itertools.groupby(past, lambda message: message.time_s):
        traffic += [(message.topic, json.loads(message.payload)) for message in messages]
        for number, meter in enumerate([ODD, "yard/pump", "yard"], 1):
            traffic.append((f"metercast/in/{meter}", {"ts": time_s, "energy_kwh": number + time_s // HOUR % 5 / 10}))
    traffic.append((f"metercast/in/{ODD}", {"ts": config.grid.floor(now_s) + 61, "energy_kwh": None}))
    stop = threading.Event()
    agent = Service(config, stop)
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(agent.run)
        try:
            wait_until(lambda: running.done() or (agent.inbox and agent.inbox.online), 120)
            send(mosquitto, traffic)
            wait_until(lambda: issued_until(config.state_dir) == iso(config.grid.floor(now_s)), 180)
            wait_until(lambda: not query(config.state_dir, "SELECT id FROM outbox"), 60)
            beats = influxdb.count("agent_health", "meters")
            wait_until(lambda: influxdb.count("agent_health", "meters") >= max(beats + 1, 4))
        finally:
            stop.set()
            running.result()


@pytest.fixture
def demo(monkeypatch):
    names = runpy.run_path(str(DEPLOY / "demo.py"))
    monkeypatch.setitem(names["main"].__globals__, "PAST_S", DAYS * 24 * HOUR)
    return names


def test_every_query_has_rows_and_the_future_is_the_newest_issue(
    start_mosquitto, influxdb, demo, tmp_path, monkeypatch
):
    monkeypatch.setattr(heartbeat, "FIRST_S", 0)
    monkeypatch.setattr(heartbeat, "EVERY_S", 1)
    mosquitto, now_s = start_mosquitto(large_queues=True), time.time()
    servers = {"mqtt": {"url": mosquitto.url}, "influxdb": {"url": influxdb.url}, "web": {"enabled": False}}
    asked = {
        "limit_kw": {"demo/*": 0.5, "demo": 10},
        "portfolios": [{"id": "pool", "members": ["demo/floor-1", "yard/pump"]}],
    }
    config = load_config(DEPLOY / "metercast.toml", state_dir=tmp_path / "state", clock="event", **servers, **asked)
    fill(config, mosquitto, influxdb, demo, now_s)
    issued_s = config.grid.floor(now_s)

    for board in BOARDS.values():
        grafana = Grafana(influxdb, board, site="demo", meter="demo/floor-1/flat-1a")
        for panel in board["panels"]:
            results = grafana.panel(panel["title"])
            for rows in results:
                assert rows, panel["title"]
                assert all(any(row[column] is not None for row in rows) for column in rows[0]), panel["title"]
            columns = {column.replace("time", "Time") for rows in results for column in rows[0]}
            for override in panel["fieldConfig"]["overrides"]:
                below = [item["value"] for item in override["properties"] if item["id"] == "custom.fillBelowTo"]
                assert {override["matcher"]["options"], *below} <= columns, panel["title"]

    def newest(meter):
        """From SQLite: for each target time, the forecast that was issued last."""
        statement = f"SELECT time, {', '.join(COLUMNS)} FROM load_forecast WHERE meter = ? ORDER BY issued"
        rows = query(config.state_dir, statement, meter)
        return {at: dict(zip(COLUMNS, values, strict=True)) for at, *values in rows}

    future = list(range(issued_s + HOUR, issued_s + 49 * HOUR, HOUR))
    for board, title, meter in [
        ("meter", "Load and forecast", "demo/floor-1/flat-1a"),
        ("meter", "Load and forecast", ODD),
        ("fleet", "Site $site", "demo"),
    ]:
        rows = Grafana(influxdb, BOARDS[board], site="demo", meter=meter).panel(title)[1]
        assert [row["time"] for row in rows if row["time"] > now_s] == future
        stored = newest(meter)
        for row in rows:
            expected = stored[iso(row.pop("time"))]
            assert row == pytest.approx({name: expected[name.replace("forecast", "mean")] for name in row}, abs=1e-3)

    fleet = Grafana(influxdb, BOARDS["fleet"])
    assert sorted(fleet.options["site"]) == [ODD, "demo", "pool", "yard"]
    series = [meter for (meter,) in query(config.state_dir, "SELECT DISTINCT meter FROM load_model")]
    assert sorted(row["meter"] for row in fleet.panel("Meters and groups")[0]) == sorted(series)
    leaves = [meter for meter in series if not any(other.startswith(f"{meter}/") for other in series)]
    leaves.remove("pool")  # it must not count again in the total
    assert len(leaves) == 12 + 3
    loads, forecasts = fleet.panel("Total")
    assert [row["time"] for row in forecasts if row["time"] > now_s] == future
    means = [newest(meter) for meter in leaves]
    for row in forecasts:
        assert row["forecast"] == pytest.approx(sum(of[iso(row["time"])]["mean"] for of in means), abs=1e-2)
    assert len(loads) >= 22
    for row in loads:
        kw = dict(query(config.state_dir, "SELECT meter, kw FROM load WHERE time = ?", iso(row["time"])))
        assert row["load"] == pytest.approx(sum(kw[meter] for meter in leaves))

    health = Grafana(influxdb, BOARDS["health"])
    assert health.panel("Status")[0][0]["status"] == "ok"
    assert max(row["meters"] or 0 for row in health.panel("Meters")[0]) == 12 + 3


def test_the_demo_has_a_future_to_show_before_the_agent_has_closed_a_slot(demo):
    config, now_s = load_config(DEPLOY / "metercast.toml", model="persistence"), time.time()
    batches = list(demo["Simulation"](config, now_s).past_results())
    assert len(batches) == 48
    assert batches[-1].forecasts.start_s == config.grid.floor(now_s)
    assert "demo" in batches[-1].forecasts.meters
