"""Portfolios, on simulated loads."""

import numpy as np
import pandas as pd
import pytest
from agents import HOUR, T0, feed, query

from metercast.agent import Forecaster, InputError, backtest
from metercast.agent.config import Config
from metercast.agent.config.portfolios import PortfolioConfig, shares_of
from metercast.agent.config.section import validated
from metercast.agent.service.folders import open_store
from metercast.agent.service.shard_configs import config_of, shards_of
from metercast.agent.service.shard_topics import shard_topics

METERS = ["tower", "tower/1/a", "tower/1/b", "tower/pv", "yard/a", "yard/pv", "shed"]
POOLS = [{"id": "flats", "members": ["*/a", "tower/b"]}, {"id": "net", "members": {"tower": 0.5, "pv": -1}}]


@pytest.mark.parametrize(
    ("members", "shares"),
    [
        (["*/pv", "yard/*"], {"tower/pv": 1, "yard/a": 1, "yard/pv": 1}),
        (["*"], {"shed": 1, "tower": 1, "yard/a": 1, "yard/pv": 1}),  # the others are behind the tower's meter
        (["*/1"], {"tower/1/a": 1, "tower/1/b": 1}),
        ({"tower": 1, "tower/1": -1}, {"tower": 1, "tower/1/a": -1, "tower/1/b": -1}),
        ({"yard": 0.4, "yard/pv": -0.4}, {"yard/a": 0.4}),
        (["nobody", "sh?d", "[s]hed*"], None),
    ],
)
def test_members_are_found_by_pattern_and_each_load_counts_once(members, shares):
    assert shares_of([PortfolioConfig(id="pool", members=members)], METERS).get("pool") == shares


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"portfolios": [{"id": "a/b", "members": ["x"]}]}, "no slash"),
        ({"portfolios": [{"id": "p", "members": []}]}, "write a list"),
        ({"portfolios": [{"id": "p", "members": {"x": "half"}}]}, "the share of 'x'"),
        ({"portfolios": [{"id": "p", "members": ["x/#"]}]}, "contains '#'"),
        ({"portfolios": [{"id": "p", "members": ["x"]}] * 2}, "2 portfolios have the id"),
        ({"portfolios": [*POOLS, {"id": "p", "members": ["net"]}]}, "begins with a portfolio's id"),
        ({"portfolios": POOLS, "sites": ["net"]}, "the id of a meter or site"),
    ],
)
def test_unusable_portfolios_are_refused(table, cause):
    with pytest.raises(InputError, match=cause):
        validated(Config, table)


@pytest.fixture(scope="module")
def loads():
    times = pd.date_range("2026-03-02", periods=80, freq="h", tz="UTC")
    kw = np.random.default_rng(0).lognormal(0, 0.3, (len(times), 4)) * (1 + (times.hour.to_numpy()[:, None] > 16))
    return pd.DataFrame(kw, times, ["tower/a", "tower/b", "yard/a", "pv"])


def test_a_portfolio_is_forecast_scored_and_bid_and_its_mean_is_its_members(loads):
    away = pd.DataFrame([{"meter": "tower/a", "kind": "away", "start": loads.index[70], "end": loads.index[79]}])
    keys = {"model": "profile", "warmup": "60h", "events": away, "bids": {}}
    result, without = backtest(loads, portfolios=POOLS, **keys), backtest(loads, **keys)
    means = result.forecasts.pivot(index=["time", "lead"], columns="meter", values="mean")
    np.testing.assert_allclose(means["flats"], means[["tower/a", "tower/b", "yard/a"]].sum(axis=1), atol=1e-5)
    np.testing.assert_allclose(means["net"], 0.5 * means["tower"] - means["pv"], atol=1e-5)
    others = result.forecasts.query("meter not in ('flats', 'net')").reset_index(drop=True)
    pd.testing.assert_frame_equal(others, without.forecasts, atol=1e-5)
    assert (np.diff(result.forecasts.filter(like="q")) >= 0).all()
    for table in (result.totals, result.imbalance, result.scores.query("count > 0 and derived")):
        assert {"flats", "net"} < {*table["meter"]}
    next_slot = means["net"].xs(1, level="lead")[:-1]
    error = (0.5 * (loads["tower/a"] + loads["tower/b"]) - loads["pv"])[60:].to_numpy() - next_slot.to_numpy()
    assert result.scores.set_index(["meter", "leads"])["mae"]["net", "next"] == pytest.approx(np.abs(error).mean())


def test_other_shares_after_a_restart_rewrite_the_history_and_an_event_reaches_the_members(loads, tmp_path):
    Forecaster(model="persistence", portfolios=POOLS).learn(loads[:30]).save(tmp_path)
    forecaster = Forecaster.load(tmp_path, portfolios=[{"id": "net", "members": {"pv": 10}}]).learn(loads[30:31])
    peaks = forecaster.peaks().set_index("meter")["month_peak_kw"]
    assert "flats" not in peaks and peaks["net"] == pytest.approx(10 * loads["pv"][:31].max())
    ignored = pd.DataFrame([{"meter": "net", "kind": "ignore", "start": loads.index[0], "end": loads.index[30]}])
    peaks = forecaster.learn(loads[31:32], events=ignored).peaks().set_index("meter")["month_peak_kw"]
    assert peaks["pv"] == pytest.approx(loads["pv"][30:32].max()) and peaks["yard/a"] > loads["yard/a"][30:32].max()


def test_a_meter_that_takes_a_portfolios_id_keeps_it_and_the_clash_is_reported(loads, tmp_path):
    with pytest.raises(InputError, match="the loads have a meter or site 'net'"):
        backtest(loads.rename(columns={"pv": "net"}), portfolios=POOLS, warmup="1d")
    config = Config(clock="event", model="persistence", state_dir=tmp_path, portfolios=POOLS)
    readings = [(hour, meter, kwh) for hour in range(1, 7) for meter, kwh in (("pv", 2), ("net", 7))[: 1 + (hour > 3)]]
    issued = feed(
        config, [(f"metercast/in/{m}", {"ts": T0 + hour * HOUR, "energy_kwh": kwh}) for hour, m, kwh in readings]
    )
    assert query(tmp_path, "SELECT kw FROM load WHERE meter = 'net' ORDER BY time") == [(-2,)] * 3 + [(7,)] * 2
    assert "'net': a meter or site has that id" in issued[-1].faults["the portfolios"]


def test_sites_that_share_a_portfolio_go_to_one_shard_which_hears_its_position(tmp_path):
    pools = [{"id": "pool", "members": ["a/*", "c/pv"]}, {"id": "more", "members": ["c", "east*/x"]}]
    config = Config(sites=("a", "b", "c", "d", "east-1"), portfolios=pools, state_dir=tmp_path)
    first, second = shards_of(config, 2)
    assert ({*first.sites}, second.sites) == ({"a", "c", "east-1", "d", "pool", "more"}, ["b"])
    assert [len(config_of(config, shard).portfolios) for shard in (first, second)] == [2, 0]
    assert "metercast/input/+/pool/#" in shard_topics(config, first)
    with pytest.raises(InputError, match="leaves work for 3, not 4"):
        shards_of(config, 4)
    with pytest.raises(InputError, match="add 'a', which the config's portfolios use"):
        shards_of(config.model_copy(update={"sites": ("b", "c")}), 2)

    before = config.model_copy(update={"portfolios": ()})
    open_store(config_of(before, shards_of(before, 2)[1]), []).close()
    with pytest.raises(InputError, match="'d' would move to another shard"):
        open_store(config_of(config, second), [])
