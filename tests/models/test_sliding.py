import sys

import numpy as np
import pytest
from fleets import Run, habits
from scipy.signal import lfilter
from statsmodels.tsa.exponential_smoothing.ets import ETSModel
from statsmodels.tsa.statespace.sarimax import SARIMAX

from metercast.agent import InputError
from metercast.agent.config import Config
from metercast.agent.engine.engine import Engine
from metercast.models.lab.sliding import refitting
from metercast.models.lab.sliding.size import window_slots
from metercast.models.lab.sliding.svr import exogenous

MODELS = ("sw-arima", "sw-ets", "sw-svr")
WEEK = 168
HELD_BACK = 3


def cycle(period_h, hour=1, days=30):
    rng = np.random.default_rng(0)
    kw = 2 + np.sin(2 * np.pi * np.arange(days * 24 * hour) / hour / period_h) + rng.normal(0, 0.5, days * 24 * hour)
    return np.where(rng.random(len(kw)) < 0.3, np.nan, kw)


@pytest.mark.parametrize("hour", [1, 4])
@pytest.mark.parametrize(("period_h", "cycles"), [(24, 7), (12, 7), (32, 7), (8, 9), (168, 2)])
def test_the_window_is_whole_cycles_of_a_known_period_despite_gaps(period_h, cycles, hour):
    assert window_slots(cycle(period_h, hour), hour) == cycles * period_h * hour


@pytest.mark.parametrize("kw", [cycle(np.inf), np.ones(720), np.full(720, np.nan)], ids=["noise", "flat", "unknown"])
def test_without_a_period_the_window_is_a_week(kw):
    assert window_slots(kw, 1) == WEEK


@pytest.mark.parametrize("model", MODELS)
def test_it_learns_a_daily_pattern_that_persistence_cannot(model):
    loads = habits(9, meters=1, noise=0.05)[:, 0]
    loads[5:100:7] = np.nan
    kw = Run(model).preload(loads[: WEEK - 1, None]).feed(loads[WEEK - 1 : WEEK + 23, None])[:, 0, :, 0]
    for lead, share in ((1, 0.75), (12, 0.6)):
        actual = loads[WEEK - 1 + lead :][:24]
        assert np.linalg.norm(kw[:, lead - 1] - actual) < share * np.linalg.norm(loads[WEEK - 1 :][:24] - actual)


def fitted_once(model, loads, monkeypatch):
    """Fit at the end of the first week, and forecast from the end of `loads` with that fit."""
    run = Run(model).preload(loads[: WEEK - 1, None])
    run.step(loads[WEEK - 1 : WEEK])
    monkeypatch.setattr(refitting, "QUOTA", 0)
    kw = run.feed(loads[WEEK:, None])[-1, 0, :, 0]
    return run, {name: values[0] for name, values in run.model.notes.items()}, kw


def wandering(ar, ma):
    return 9 + 3 * habits(8, meters=1, noise=0)[:, 0] + lfilter(ma, ar, np.random.default_rng(1).normal(0, 0.3, 192))


@pytest.mark.parametrize(("ar", "ma"), [([1, -0.3], [1, 0.6]), ([1, -1.4, 0.4], [1])])
def test_between_fits_arima_forecasts_as_statsmodels_does(ar, ma, monkeypatch):
    loads = wandering(ar, ma)[: WEEK + 6]
    _, fit, kw = fitted_once("sw-arima", loads, monkeypatch)
    p, d, q = fit["pdq"]
    assert p + q > 0
    own_ar = np.polydiv(np.r_[1, -fit["carry"]][: p + d + 1], [1, -1] if d else [1])[0]
    season = np.resize(fit["season"], len(loads) + 24)
    reference = SARIMAX(loads - season[:-24], order=(p, d, q))
    expected = reference.filter(np.r_[-own_ar[1:], (fit["gain"] - fit["carry"])[:q], 1], cov_type="none").forecast(24)
    np.testing.assert_allclose(kw, (expected + season[-24:]).clip(loads.min(), loads.max()), rtol=1e-5)


def test_between_fits_ets_forecasts_as_statsmodels_does(monkeypatch):
    rates = np.array([0.3, 0.2])  # on a week the search mostly finds a season that stands still
    monkeypatch.setattr(ETSModel, "fit", lambda model, **options: rates[: model.k_params])
    loads = wandering([1, -0.8], [1])
    _, fit, kw = fitted_once("sw-ets", loads, monkeypatch)
    first = max(WEEK - HELD_BACK - fit["window_slots"], 0)
    window = loads[first : WEEK - HELD_BACK]
    usual = np.array([window[hour::24].mean() for hour in range(24)])
    start = {"initialization_method": "known", "initial_level": (window[:24] - usual).mean(), "initial_seasonal": usual}
    reference = ETSModel(loads[first:], seasonal="add", seasonal_periods=24, **start)
    expected = reference.smooth(rates).forecast(24)
    # Its 24th lead takes the season from before the last load.
    np.testing.assert_allclose(kw[:23], expected[:23].clip(loads.min(), loads.max()), rtol=1e-5)


def test_between_fits_svr_forecasts_as_scikit_learn_does(monkeypatch):
    loads = habits(8, meters=1)[: WEEK + 3, 0]
    run, fit, kw = fitted_once("sw-svr", loads, monkeypatch)
    window = run.fleet.history.window(run.fleet.meters, run.around)
    scaled = [(loads[-1] - fit["mean"]) / fit["deviation"]]
    for inputs in exogenous(window, window.spec.past + np.arange(24))[0].tolist():
        scaled.extend(run.model._regression.predict([[scaled[-1], *inputs]]))
    expected = fit["mean"] + fit["deviation"] * np.array(scaled[1:])
    np.testing.assert_allclose(kw, expected.clip(loads.min(), loads.max()), rtol=1e-4)


def test_a_slot_fits_its_quota_and_live_meters_take_turns(monkeypatch):
    monkeypatch.setattr(refitting, "QUOTA", 2)
    loads = habits(8, meters=6)
    loads[WEEK - 5 :, 1] = np.nan
    run, turns = Run("sw-svr", leads=1).preload(loads[: WEEK - 1]), []
    for kw in loads[WEEK - 1 : WEEK + 3]:
        run.step(kw)
        turns.append(np.flatnonzero(run.model.notes["turn_slot"] == run.slot).tolist())
    assert turns == [[0, 2], [3, 4], [0, 5], [2, 3]]


@pytest.mark.parametrize("model", ["sw-arima", "sw-ets"])
def test_a_late_reading_counts_as_if_it_had_been_on_time(model, monkeypatch):
    loads = habits(8, meters=1)[: WEEK + 8, 0]
    _, _, expected = fitted_once(model, loads, monkeypatch)
    monkeypatch.undo()
    run, _, _ = fitted_once(model, np.r_[loads[: WEEK + 1], np.nan, loads[WEEK + 2]], monkeypatch)
    run.advance()
    run.write([loads[WEEK + 1]], age=2)
    run.write([loads[WEEK + 3]])
    run.fleet.step(run.around)
    np.testing.assert_array_equal(run.feed(loads[WEEK + 4 :, None])[-1, 0, :, 0], expected)


@pytest.mark.parametrize("model", MODELS)
def test_windows_that_are_hard_to_fit_do_not_diverge(model, caplog):
    hours = np.arange(WEEK + 1)
    odd = [hours == 50, hours == WEEK - 5, hours % 2, hours, hours > 100, 1 + np.sin(2 * np.pi * hours / 24)]
    odd += [np.where(hours % 24 < 18, hours % 5, np.nan), np.where(abs(hours - 120) > 8, hours % 7, np.nan)]
    loads = np.array(odd, float).T
    run = Run(model).preload(loads[: WEEK - 1])
    kw = run.feed(loads[WEEK - 1 :])[..., 0]
    assert run.model.notes["fitted"].all()
    assert (kw <= np.nanmax(loads, 0)[:, None]).all()
    assert not caplog.records


def test_they_serve_as_experts_in_auto():
    loads = habits(8, meters=1)
    run = Run("auto", experts=MODELS, leads=2).preload(loads[: WEEK - 1])
    alone = [Run(model, leads=2).preload(loads[: WEEK - 1]).step(loads[WEEK - 1]).kw[0, :, 0] for model in MODELS]
    np.testing.assert_allclose(run.step(loads[WEEK - 1]).kw[0, :, 0], np.mean(alone, 0), rtol=1e-5)


def test_without_scikit_learn_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.svm", None)
    with pytest.raises(InputError, match="pip install scikit-learn"):
        Engine(Config.model_validate({"model": "sw-svr"}))
