import json
import re
import subprocess
import sys
from contextlib import closing
from datetime import date, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from agents import HOUR, METERCAST, T0, feed, query
from scipy import stats
from typer.testing import CliRunner

from metercast.agent import InputError
from metercast.agent.cli import build_app
from metercast.agent.config import Config
from metercast.agent.config.section import validated
from metercast.agent.market.day_ahead import freeze_if_due
from metercast.agent.service import renaming
from metercast.agent.service.folders import open_store
from metercast.connectors.domain.bids import Bid, Round, Terms, quantile
from metercast.connectors.domain.forecasts import Forecasts

LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
BIDS = {"shortage_price": 3, "surplus_price": 1, "gate_closure": "12:00"}
FROZEN = "SELECT * FROM day_ahead_bid ORDER BY meter, time"


def config_for(folder, **table):
    settings = {"clock": "event", "model": "persistence", "horizon": "38h", "bids": BIDS, "state_dir": folder}
    return Config.model_validate(settings | table)


def traffic(hours, start_s=T0):
    return [
        (f"metercast/in/site/{name}", {"ts": start_s + hour * HOUR + 120, "power_w": watts + 37 * (hour % 5)})
        for hour in hours
        for name, watts in (("a", 500), ("b", 900))
    ]


@pytest.mark.parametrize(("shortage", "surplus"), [(3, 1), (1, 1), (2, 3), (1, 4), (49, 1)])
def test_no_quantity_costs_less_than_the_bid(shortage, surplus):
    loads = stats.expon.ppf((np.arange(4000) + 0.5) / 4000)
    bid = quantile(np.array([1, *stats.expon.ppf(LEVELS)]), Terms(shortage, surplus, 0, 0.9).level)
    costs = [np.maximum(shortage * (loads - q), surplus * (q - loads)).mean() for q in (bid, *np.arange(0, 6, 0.02))]
    assert costs[0] <= 1.005 * min(costs)


def test_tails_are_exponential_and_do_not_cross_zero():
    assert quantile(np.array([0, *stats.laplace.ppf(LEVELS)]), 0.001) == pytest.approx(stats.laplace.ppf(0.001))
    assert quantile(np.array([1, 0.1, 1, 1, 1, 1, 1, 1]), 0.01) == 0
    assert quantile(np.array([-1, -1, -1, -1, -1, -1, -1, -0.1]), 0.99) == 0


def test_a_curve_is_monotone_and_passes_through_the_quantity_at_the_expected_price():
    random = np.random.default_rng(0)
    for _ in range(100):
        terms = Terms(*10 ** random.uniform(-2, 0.9, 2), 0.25, random.uniform(0.5, 0.999))
        figures = terms.figures(np.sort(random.normal(0, 2, (5, 8)).round()), 900)
        body = json.loads(Bid("m", Round(0, 0, 900, terms), figures).to_json())
        kw, prices = np.moveaxis(body["volttron"], -1, 0)
        assert (np.diff(kw) >= 0).all() and (np.diff(prices) < 0).all()
        assert kw[prices == 0.25].tolist() == body["quantity_kw"]
        assert (figures[:, 1] <= figures[:, 2]).all()


def test_a_promise_is_the_slots_energy_at_its_quantile():
    assert Terms(3, 1, 0, 0.9).figures(np.arange(8.0), 900)[:3].tolist() == [5, 2 / 4, 6 / 4]


@pytest.mark.parametrize(("day", "slots"), [("2026-03-29", 23), ("2026-10-25", 25), ("2026-06-02", 24)])
def test_the_next_local_day_is_frozen_before_the_gate(tmp_path, day, slots):
    midnight = pd.Timestamp(day, tz="Europe/Berlin").tz_convert("UTC")
    feed(config_for(tmp_path, timezone="Europe/Berlin"), traffic(range(-16, -9), int(midnight.timestamp())))
    days = "SELECT meter, day, late, issued, min(time), count(*) FROM day_ahead_bid GROUP BY 1, 2"
    issued, start = (f"{midnight - pd.Timedelta(hours=hours):%Y-%m-%dT%H:%M:%SZ}" for hours in (13, 0))
    assert query(tmp_path, days) == [(meter, day, 0, issued, start, slots) for meter in ("site", "site/a", "site/b")]


def test_frozen_bids_outlast_a_crash_and_new_prices_and_follow_a_rename(tmp_path):
    feed(config_for(tmp_path), traffic(range(13)), finish=False)
    frozen = query(tmp_path, FROZEN)
    config = config_for(tmp_path, bids={"surplus_price": 9, "gate_closure": "15:00"})
    feed(config, traffic(range(13, 20)))
    assert query(tmp_path, FROZEN) == frozen != []
    renaming.rename(config, "site/a", "site/c", merge=False, is_default=False)
    renaming.forget(config, ["site/b"], is_default=False)
    assert query(tmp_path, FROZEN)[24:] == [("site/c", *row[1:]) for row in frozen[24:48]]
    assert query(tmp_path, "SELECT count(*) FROM bids") == [(2,)]


def test_old_days_expire(tmp_path):
    feed(config_for(tmp_path, retention={"bids": "1d"}), traffic(range(8, 24 * 2 + 13)))
    assert query(tmp_path, "SELECT DISTINCT day FROM day_ahead_bid") == [("2026-03-04",), ("2026-03-05",)]


@pytest.mark.parametrize(("back_hour", "late"), [(11.1, [(0,)]), (15, [(1,)]), (24.5, [])])
def test_catching_up_after_the_gate_is_marked_late_until_the_day_begins(tmp_path, monkeypatch, back_hour, late):
    config = config_for(tmp_path, clock="wall")
    monkeypatch.setattr("time.time", lambda: T0 + back_hour * HOUR)
    with closing(open_store(config, [])) as store:
        freeze_if_due(config, store.bids, Forecasts(T0 + 11 * HOUR, HOUR, "m", ["a"], np.ones((1, 38, 8)), {}))
    assert query(tmp_path, "SELECT late FROM bid_days") == late


def test_a_day_without_a_midnight_begins_when_the_clock_jumps(tmp_path):
    gate = config_for(tmp_path, timezone="America/Santiago").gate
    (auction,) = gate.auctions_after(datetime.fromisoformat("2026-09-05T15:00Z").timestamp())
    assert (auction.day, auction.end_s - auction.start_s) == (date(2026, 9, 6), 23 * HOUR)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"bids": BIDS}, 'horizon = "37h"'),
        ({"bids": BIDS, "timezone": "Europe/Berlin", "horizon": "37h"}, 'horizon = "38h"'),
        ({"bids": {"gate_closure": "00:00"}, "horizon": "48h"}, 'horizon = "49h"'),
        ({"bids": {"gate_closure": 12}}, "time of day"),
        ({"bids": {"surplus_price": 0}}, "greater than 0"),
        ({"bids": {"surplus_price": float("nan")}}, "surplus_price"),
        ({"bids": {"shortage_price": 5000}}, "999 times"),
        ({"home_assistant": {"discovery_prefix": "ha/#"}}, "no wildcard"),
    ],
)
def test_unusable_settings_are_refused(table, cause):
    with pytest.raises(InputError, match=cause):
        validated(Config, table)


def test_the_backtests_costs_equal_hand_worked_ones(tmp_path):
    times = pd.date_range("2026-01-05", periods=96, freq="h", tz="UTC", name="time")
    pd.DataFrame({"a": np.repeat([4.0, 1, 2, 4], 24)}, times).to_csv(file := tmp_path / "loads.csv")
    flags = f"--model persistence --warmup 2d --horizon 37h --shortage-price 3 --gate-closure 12:00 --out {tmp_path}"
    command = ["backtest", str(file), *f"{flags}/out.csv".split()]
    assert "day-ahead" in CliRunner().invoke(build_app(), command).stdout
    result = json.loads(CliRunner().invoke(build_app(), [*command, "--json"]).stdout)
    (costs,) = (row for row in result["imbalance_summary"] if row["leads"] == "day-ahead")
    # At 11:00 on the third day, the load of 2 is known for 11 hours, and for the other 13 that of the day before.
    assert costs["cost_yesterday"] == pytest.approx(3 * (11 * (4 - 2) + 13 * (4 - 1)))
    rows = pd.read_csv(tmp_path / "out.csv").query("time >= '2026-01-08' and time < '2026-01-09'")
    rows = rows[rows["lead"] == 14 + pd.to_datetime(rows["time"]).dt.hour]
    for cost, column in (("cost_bid", "q75"), ("cost_mean", "mean")):
        assert costs[cost] == pytest.approx(np.maximum(3 * (4 - rows[column]), rows[column] - 4).sum(), rel=1e-5)


def test_the_example_bidder_goes_round_a_market_day_of_the_demo():
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*METERCAST, "demo", "--market", "--port", "0", "--duration", "120s"], **pipes) as demo:
        try:
            port = next(found[1] for line in demo.stderr if (found := re.search(r" -p (\d+)", line)))
            bidder = [sys.executable, Path(__file__).parents[2] / "examples/bidder.py", "--port", port]
            orders = subprocess.run(bidder, capture_output=True, text=True, timeout=120, check=True).stdout
        finally:
            demo.terminate()
    ((day, used, bought),) = re.findall(r"(\S+) demo: settled: used (\S+) kWh against (\S+),", orders)
    (cleared,) = re.findall(rf"{day} demo: cleared (\S+) kWh", orders)
    assert re.search(rf"{day}T\S+ demo: (buy|sell) \S+ kWh to correct the position", orders)
    assert bought != cleared and float(bought) == pytest.approx(float(used), rel=0.6)
