import json

import numpy as np
import pandas as pd
import pytest
from fleets import habits
from hypothesis import given, settings
from hypothesis import strategies as st

from metercast.agent import backtest
from metercast.agent.config.forecasting import Forecasting
from metercast.agent.engine import moving
from metercast.agent.engine.engine import Engine
from metercast.agent.engine.groups import Groups
from metercast.agent.engine.snapshots import restore, snapshot
from metercast.agent.engine.tree import Tree, derived_series
from metercast.connectors.domain.slots import Closing, Quality, SlotLoads

START_S = 1_772_409_600  # a Monday
FLATS = ["tower/1/a", "tower/1/b", "tower/2/c"]


class Site:
    def __init__(self, model="profile", **settings):
        self.engine = Engine(Forecasting.model_validate({"model": model, "horizon": "3h", **settings}))
        self.hour = 0

    def slot(self, kw, ago=0, quality=Quality.MEASURED):
        qualities = np.full(len(kw), quality, np.uint8)
        return SlotLoads(START_S + 3600 * (self.hour - ago), list(kw), np.array(list(kw.values()), float), qualities)

    def step(self, kw, hours=1, quality=Quality.MEASURED, corrections=()):
        for _ in range(hours):
            self.issued = self.engine.step(Closing(self.slot(kw, quality=quality), corrections))
            self.hour += 1
        return dict(zip(self.issued.meters, self.issued.kw[:, :, 0], strict=True))

    def loads(self, index=-1):
        loads = self.issued.derived[index]
        return {m: (kw, Quality(q).label) for m, kw, q in zip(loads.meters, loads.kw, loads.quality, strict=True)}


def test_every_prefix_is_a_group_and_a_bare_id_forms_none():
    site = Site()
    means = site.step({**dict(zip(FLATS, [1, 2, 4], strict=True)), "shed": 8})
    assert list(means) == ["shed", "tower", "tower/1", "tower/1/a", "tower/1/b", "tower/2", "tower/2/c"]
    assert site.loads() == {"tower": (7, "measured"), "tower/1": (3, "measured"), "tower/2": (4, "measured")}


def test_means_add_up_and_the_bands_of_a_group_are_its_own():
    site, names = Site("auto"), [f"tower/{number}" for number in range(9)]
    loads = habits(5, meters=9, noise=0.5)
    past = [site.slot(dict(zip(names, kw, strict=True)), ago=len(loads) - hour) for hour, kw in enumerate(loads)]
    means = site.step(dict(zip(names, loads[0], strict=True)), corrections=past)
    np.testing.assert_allclose(means["tower"], sum(means[name] for name in names), rtol=1e-6)
    widths = site.issued.kw[..., -1] - site.issued.kw[..., 1]
    assert (widths[0] < 0.6 * widths[1:].sum(0)).all()


def test_a_silent_member_neither_blanks_its_building_nor_looks_like_a_drop():
    site = Site("persistence")
    for hour in range(48):
        site.step({"tower/a": 1, "tower/b": 10 + hour % 24})
    for hour in range(30):
        means = site.step({"tower/a": 1})
        assert site.loads() == {"tower": (11 + hour % 24, "estimated")}
        assert means["tower"][0] >= 11
    site.step({})
    assert site.loads() == {}


def test_a_group_with_its_own_meter_uses_it_and_the_rest_is_other():
    site = Site()
    means = site.step({"tower": 10, "tower/1/a": 1, "tower/2": 4, "tower/2/c": 3})
    assert {name: kw for name, (kw, _) in site.loads().items()} == {"tower/1": 1, "tower/2/other": 1, "tower/other": 5}
    assert means["tower"][0] == pytest.approx(10)
    site.step({"tower/1/a": 1, "tower/2": 4, "tower/2/c": 3})
    assert "tower/other" not in site.loads()


def test_a_meter_that_is_itself_called_other_keeps_its_name():
    assert derived_series({"tower", "tower/other"}) == (set(), {"tower/other-2"})


def test_members_come_and_go_without_a_step_in_the_history_of_their_group():
    site = Site("shared-frozen", retire_after="6h")
    site.step({"tower/a": 1, "tower/b": 2}, hours=30)
    assert site.step({"tower/a": 1, "tower/b": 2, "tower/c": 5})["tower"] == pytest.approx(8, rel=0.01)
    means = site.step({"tower/a": 1, "tower/c": 5}, hours=6)
    assert "tower/b" not in means
    assert site.issued.kw[0, :, 4] == pytest.approx(6, rel=0.01)
    moving.rename(site.engine, "tower/c", "annex/c")
    means = site.step({"tower/a": 1, "annex/c": 5})
    assert (means["tower"][0], means["annex"][0]) == pytest.approx((1, 5), rel=0.01)
    moving.forget(site.engine, "annex/c")
    assert "annex" not in site.step({"tower/a": 1})


def test_a_late_reading_corrects_the_group():
    site = Site()
    site.step({"tower/a": 1, "tower/b": 2}, quality=Quality.PROVISIONAL)
    assert site.loads() == {"tower": (3, "estimated")}
    site.step({"tower/a": 1}, corrections=[site.slot({"tower/a": 1, "tower/b": 5}, ago=1)])
    assert site.loads(0) == {"tower": (6, "measured")}


def test_a_restored_engine_goes_on_alike():
    site, copy = Site(), Site()
    site.step({"tower": 9, "tower/1/a": 1}, hours=3)
    site.step({"tower": 9, "tower/1/a": 2, "tower/1/b": 3})
    arrays, meta = snapshot(site.engine)
    restore(copy.engine, arrays, json.loads(json.dumps(meta)))
    copy.hour = site.hour
    np.testing.assert_equal(copy.step({"tower/1/b": 4}), site.step({"tower/1/b": 4}))


def test_a_backtest_scores_groups_apart_from_meters():
    loads = pd.DataFrame(habits(3), pd.date_range("2026-01-05", periods=72, freq="h"), FLATS)
    result = backtest(loads, model="persistence", warmup="1d", horizon="1h")
    scores = result.scores.set_index("meter")
    assert scores["derived"][lambda derived: derived].index.tolist() == ["tower", "tower/1", "tower/2"]
    assert scores.loc["tower", "mae"] == pytest.approx(loads.sum(axis=1).diff().abs()[24:].mean(), rel=1e-5)
    assert result.summary["mae"].item() == scores.loc[FLATS, "mae"].median()


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.sets(st.lists(st.sampled_from("abc"), min_size=1, max_size=4).map("/".join), min_size=1), st.integers(0, 99))
def test_reconciled_means_add_up_and_are_negative_only_where_they_may_be(meters, seed):
    random, names = np.random.default_rng(seed), sorted(meters.union(*derived_series(meters)))
    tree = Tree(meters, {name: row for row, name in enumerate(names)})
    may_export = random.random(len(names)) < 0.3
    mean = random.exponential(size=(len(names), 2)) ** 3 - 2 * may_export[:, None]
    reconciled = tree.reconcile(
        mean, random.exponential(size=mean.shape) * (random.random(mean.shape) < 0.9), -6.0 * may_export
    )
    assert (reconciled[~may_export] >= 0).all()
    for group in set(tree.parent) - {-1}:
        np.testing.assert_allclose(reconciled[tree.parent == group].sum(0), reconciled[group], atol=1e-5)


def test_reconciliation_is_weighted_least_squares():
    names = ["t", "t/1", "t/1/a", "t/1/b", "t/c"]
    sums = np.array([[1, 1, 1], [1, 1, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]])
    mean, deviation = np.array([[9.0], [4], [1], [2], [3]]), np.array([[2.0], [1], [0.5], [1.5], [1]])
    expected = sums @ np.linalg.lstsq(sums / deviation, mean / deviation)[0]
    tree = Tree(names[2:], {name: row for row, name in enumerate(names)})
    np.testing.assert_allclose(tree.reconcile(mean, deviation**2, np.zeros(5)), expected)


def test_quantiles_move_with_a_reconciled_mean_and_always_hold_it(monkeypatch):
    loads = habits(4, meters=3, noise=0.4)
    loads[:, 2] = 0.01 + 8 * (np.arange(len(loads)) % 41 == 0)  # so rare that the mean is above most quantiles
    frame = pd.DataFrame(loads, pd.date_range("2026-01-05", periods=len(loads), freq="h"), ["g/a", "g/b", "g/c"])
    after = backtest(frame, warmup="3d", horizon="6h").forecasts
    assert after["mean"].between(after["q05"], after["q95"]).all()
    monkeypatch.setattr(Groups, "reconcile", lambda *_: None)
    before = backtest(frame, warmup="3d", horizon="6h").forecasts
    is_clear = (before["q25"] > 0.1) & ((after["mean"] - before["mean"]).abs() < 0.2)
    mean, median = ((after[column] - before[column])[is_clear] for column in ("mean", "q50"))
    assert mean.abs().max() > 0.01
    np.testing.assert_allclose(median, mean, atol=1e-4)
