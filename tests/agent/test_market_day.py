"""Prices by slot, the position, corrections and settlement. The sums are worked by hand."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
from agents import HOUR, T0, AgentProcess, feed, get, issued_until, query, send
from servers import wait_until

from metercast.agent import backtest
from metercast.agent.config import Config
from metercast.agent.service import renaming
from metercast.connectors.domain.bids import Round, Terms, bids_of
from metercast.connectors.domain.forecasts import Forecasts
from metercast.connectors.domain.grid import iso

BIDS = {"shortage_price": 0.3, "surplus_price": 0.1, "expected_price": 0.2, "gate_closure": "12:00"}
SETTLED = "SELECT meter, day, revision, missing_slots, load_kwh, position_kwh, cost FROM settlement ORDER BY 1, 2"


def used(hours, kwh=2, meter="site/a"):
    """Readings of these hours after T0, each with one of another meter that closes its slot."""
    return [
        message
        for hour in hours
        for message in (
            (f"metercast/in/{meter}", {"ts": T0 + (hour + 1) * HOUR, "energy_kwh": kwh}),
            ("metercast/in/clock", {"ts": T0 + (hour + 1) * HOUR + 100, "power_w": 1}),
        )
    ]


def told(name, values):
    return [(f"metercast/input/{name}", [{"ts": T0 + hour * HOUR, "value": value} for hour, value in values.items()])]


def test_each_slot_is_bid_at_its_own_prices_and_a_curve_never_falls():
    random, terms = np.random.default_rng(0), Terms(0.3, 0.1, 0.2, 0.9)
    market = {
        name: random.uniform(-0.2, 0.5, (2, 200)).round(1) for name in ("price", "shortage_price", "surplus_price")
    }
    for values, first in zip(market.values(), ([-0.5, np.nan], [0.1, np.nan], [0.3, np.nan]), strict=True):
        values[0, :2], values[1] = first, np.nan
    kw = np.tile(np.arange(8, dtype=np.float32), (2, 200, 1))
    bids = bids_of(Forecasts(0, HOUR, "m", ["a", "b"], kw, {}, market=market), Round(0, 0, HOUR, terms))
    priced, plain = (json.loads(bid.to_json()) for bid in bids)
    assert (priced["levels"][:2], priced["quantity_kw"][:2]) == ([0.25, 0.75], [3, 5])
    assert priced["prices"]["price"][:2] == [-0.5, 0.2] and [3, -0.5] in priced["volttron"][0]
    assert priced["curve"]["prices"][1] == plain["curve"]["price"] and "prices" not in plain
    assert (np.diff(priced["curve"]["prices"]) <= 0).all() and np.isfinite(priced["quantity_kw"]).all()


def test_a_market_day_through_a_broker_with_a_kill_in_it_settles_to_the_sum_worked_by_hand(mosquitto, tmp_path):
    settings = 'clock = "event"\nmodel = "persistence"\nhorizon = "37h"\nlimit_kw = {pool = 5}\n'
    settings += f'mqtt.url = "{mosquitto.url}"\n[[portfolios]]\nid = "pool"\nmembers = {{"site/*" = 2}}\n[bids]\n'
    agent = AgentProcess(tmp_path / "agent", settings + "".join(f"{k} = {json.dumps(v)}\n" for k, v in BIDS.items()))

    def last(kind, **wanted):
        def found():
            bodies = [json.loads(one.payload) for one in list(heard) if one.topic == f"metercast/{kind}/pool"]
            return bodies and wanted.items() <= bodies[-1].items() and bodies[-1]

        return wait_until(found, what=f"{kind} with {wanted}")

    with agent.running(), mosquitto.listen("metercast/+/pool") as heard:
        prices = {hour: -0.05 if hour in (36, 37) else 0.25 for hour in range(24, 48)}
        send(mosquitto, used(range(8, 10)) + told("price", prices) + told("shortage_price", {42: 1}) + used([10]))
        bid = last("day-ahead", day="2026-03-03")
        assert (bid["issued"], bid["prices"]["price"]) == ("2026-03-02T11:00:00Z", [*prices.values()])
        assert bid["levels"][17:20] == pytest.approx([0.75, 1 / 1.1, 0.75])

        send(mosquitto, told("position_kw/pool", dict.fromkeys(range(24, 48), 3)) + used(range(11, 30)))
        current = last("bid", issued=iso(T0 + 30 * HOUR))
        assert current["position_kw"] == [3] * 18 + [None] * 19
        assert current["correction_kw"][:18] == pytest.approx(np.array(current["quantity_kw"][:18]) - 3)
        served = json.loads(get(f"{agent.web_url}/api/v1/bid?meter=pool")[1])
        assert (served.keys(), served["position_kw"]) == (current.keys(), current["position_kw"])
        totals = last("totals", issued=current["issued"])
        served = json.loads(get(f"{agent.web_url}/api/v1/totals?meter=pool")[1])
        assert totals["windows"][0]["energy_kwh"]["mean"] == 18 * 4 and totals["limit_kw"] == 5
        assert served["windows"][0]["peak_kw"] == pytest.approx(totals["windows"][0]["peak_kw"], rel=1e-3)

        send(mosquitto, told("position_kw/pool", {40: 6, 41: 4}) + used(range(30, 36)))
        agent.kill()
        send(mosquitto, used(range(36, 47)))
        agent.start()
        wait_until(lambda: issued_until(agent.state_dir) == iso(T0 + 47 * HOUR))
        assert not query(agent.state_dir, SETTLED)
        send(mosquitto, used([47]))
        # 4 kW all day: 22 hours at 0.25 and 2 at -0.05 make 21.6. Of the 22 hours that are 1 kW short, 21 cost 0.3
        # and one costs 1. One hour has 2 kW too many, at 0.1. That makes 7.5.
        day = last("settlement", day="2026-03-03", revision=1)
        names = ("load_kwh", "position_kwh", "shortage_kwh", "surplus_kwh", "energy_cost", "imbalance_cost", "cost")
        assert [day[name] for name in names] == [96, 76, 22, 2, 21.6, 7.5, 29.1]

        # An hour at -0.05 turns out to have had 1 kW: 0.15 more for energy, and 0.2 for a surplus in place of 0.3.
        send(mosquitto, used([36], kwh=0.5)[:1] + used([48]))
        day = last("settlement", revision=2)
        assert [day[name] for name in names] == [93, 76, 21, 4, 21.75, 7.4, 29.15]
        assert json.loads(get(f"{agent.web_url}/api/v1/settlements?meter=pool")[1]) == [day]
        (row,) = csv.DictReader(get(f"{agent.web_url}/api/v1/settlements?meter=pool&format=csv")[1].splitlines())
        assert (row["start"], row["cost"]) == ("2026-03-03 00:00:00", "29.15")
        assert json.loads(get(f"{agent.web_url}/api/v1/day-ahead?meter=pool&day=2026-03-03")[1]) == bid
        assert [meter for meter, *_ in query(agent.state_dir, SETTLED)] == ["pool"]


def test_a_day_waits_for_late_readings_keeps_its_constants_and_follows_a_late_position(tmp_path):
    def run(messages, **bids):
        keys = {"clock": "event", "model": "persistence", "horizon": "1h", "state_dir": tmp_path}
        feed(config := Config(**keys, bids={"expected_price": 1} | bids), messages)
        return config, query(tmp_path, SETTLED)

    position = told("position_kw/site/a", dict.fromkeys(range(24), 2)) + told("position_kw/site/a", {48: 5})
    silence = [message for message in used(range(20, 26)) if "clock" in message[0]]
    assert run(used(range(10)) + position + used(range(11, 20)) + silence)[1] == []
    late = [message for message in used(range(20, 26)) if "site" in message[0]]
    assert run(late + used([26]))[1] == [("site/a", "2026-03-02", 1, 1, 46, 46, 46)]  # without the hour that is missing
    config, rows = run(told("position_kw/site/a", {3: 1}) + used(range(27, 49)), expected_price=9)
    assert rows == [("site/a", "2026-03-02", 2, 1, 46, 45, 47)]  # the last position did not hold into the next day
    renaming.rename(config, "site/a", "site/b", merge=False, is_default=False)
    assert query(tmp_path, SETTLED) == [("site/b", *rows[0][1:])]


def test_a_backtest_settles_the_bid_or_the_position_and_bids_only_on_prices_that_were_known():
    times = pd.date_range("2026-03-02", periods=72, freq="h", tz="UTC", name="time")
    loads = pd.DataFrame({"site/a": np.repeat([2.0, 2, 3], 24), "site/b": 1.0}, times)
    inputs = pd.DataFrame({"price": -0.1, "surplus_price": 2.7, "site:position_kw": 5.0}, times[48:])
    inputs["available"] = times[40]  # after the gate
    result = backtest(loads, inputs=inputs, model="persistence", warmup="1d", horizon="37h", bids=BIDS)
    days = result.settlements.set_index(["meter", "day"]).xs("2026-03-04", level="day")
    assert days.loc["site", ["energy_cost", "imbalance_cost"]].tolist() == pytest.approx([-9.6, 24 * 2.7])
    own = result.forecasts.query("meter == 'site/a'")
    own = own[own["time"].isin(times[48:])]
    at_gate, at_last = own[own["lead"] == own["time"].dt.hour + 14]["q75"], own[own["lead"] == 1]["q10"]
    for column, kw in (("imbalance_cost", at_gate), ("corrected_imbalance_cost", at_last)):
        assert days.loc["site/a", column] == pytest.approx(np.maximum(0.3 * (3 - kw), 2.7 * (kw - 3)).sum(), rel=1e-4)
    costs = result.imbalance.set_index(["meter", "leads"])["cost_bid"]
    assert costs["site/a", "day-ahead"] == pytest.approx(days.loc["site/a", "imbalance_cost"], rel=1e-4)
