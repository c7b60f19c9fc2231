import itertools

import numpy as np
import pandas as pd
import pytest
from agents import T0
from hypothesis import given, settings
from hypothesis import strategies as st
from imports import simulated
from own_experts import Mean, Unsaved

from metercast.agent import Forecaster, InputError, backtest

QUARTERS = simulated(3 * 24, ("tower/a", "tower/b", "roof"), step_s=900)
QUARTERS.iloc[:50, 0] = QUARTERS.iloc[100:180] = np.nan
WEATHER = pd.DataFrame(
    {"temperature": 5 + np.arange(200) % 24}, pd.date_range("2026-03-02", periods=200, freq="h", tz="UTC")
)


def issued_at(table, forecast):
    starts = table["time"] - pd.to_timedelta(table["lead"] - 1, "h")
    return table[starts == forecast["time"][0]].reset_index(drop=True)


def test_fed_in_pieces_saved_and_loaded_it_gives_the_forecasts_of_a_backtest(tmp_path):
    keys = {"timezone": "Europe/Berlin", "horizon": "6h", "closed_days": ["2026-03-03"], "auto": {"add": [Mean]}}
    expected = backtest(QUARTERS, weather=WEATHER, warmup="0s", **keys).forecasts
    forecaster = Forecaster(**keys).learn(weather=WEATHER)
    cuts = [0, 9, 10, 11, 12, 55, 110, 150, 190, 191, 288]
    for start, stop in itertools.pairwise(cuts):
        forecaster.learn(QUARTERS[start:stop]).save(tmp_path)
        forecaster = Forecaster.load(tmp_path)
        forecast = forecaster.forecast()
        assert forecast["time"][0] == QUARTERS.index[0] + pd.Timedelta(hours=stop // 4)
        pd.testing.assert_frame_equal(forecast, issued_at(expected, forecast), check_exact=True)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.sets(st.integers(1, 59), max_size=8), st.sampled_from(["kW", "kWh"]), st.booleans())
def test_where_the_pieces_are_cut_changes_nothing(cuts, unit, is_naive):
    loads = simulated(60)[:60] + 100 + np.arange(60)[:, None] % 5  # short runs of it look like a counter
    loads = loads.tz_localize(None) if is_naive else loads
    whole, pieces = (Forecaster(model="profile", timezone="Europe/Berlin") for _ in range(2))
    for start, stop in zip([0, *sorted(cuts)], [*sorted(cuts), 60], strict=True):
        pieces.learn(loads[start:stop], unit=unit)
    pd.testing.assert_frame_equal(pieces.forecast(), whole.learn(loads, unit=unit).forecast())


def test_files_serve_as_pieces_and_a_gap_between_them_is_walked(tmp_path):
    loads, forecaster = simulated(72), Forecaster(horizon="2h")
    for name, part in (("first.csv", loads[:30]), ("second.csv", loads[40:])):
        part.to_csv(tmp_path / name)
        forecaster.learn(tmp_path / name)
    expected = backtest(loads.drop(loads.index[30:40]), warmup="0s", horizon="2h").forecasts
    pd.testing.assert_frame_equal(forecaster.forecast(), expected[-2:].reset_index(drop=True))


def test_the_first_row_after_a_year_is_not_taken_for_a_mistyped_date():
    loads, forecaster = simulated(24), Forecaster(horizon="2h", model="persistence")
    late = loads[-1:].shift(310, freq="D")
    forecaster.learn(loads)
    forecaster.learn(late)
    assert forecaster.forecast()["time"][0] == late.index[0] + pd.Timedelta(hours=1)


def test_a_row_that_comes_again_replaces_the_first_and_an_empty_cell_does_not():
    loads = simulated(30, ("site/a", "site/b"))
    forecaster = Forecaster(model="persistence", horizon="1h").learn(loads)
    means = forecaster.learn(loads[-1:] * [2, np.nan]).forecast()["mean"]
    assert means.tolist() == pytest.approx(loads.iloc[-1].to_numpy() @ [[2, 2, 0], [1, 0, 1]])


def test_newer_weather_changes_the_forecast_without_a_new_slot():
    weather = WEATHER.assign(temperature=np.random.default_rng(0).normal(5, 5, 200))
    forecaster = Forecaster().learn(simulated(120) + (20 - weather[:120].to_numpy()) / 4, weather=weather)
    before = forecaster.forecast()["mean"].mean()
    assert forecaster.learn(weather=weather[120:] - 8).forecast()["mean"].mean() > before + 0.3


def test_an_expert_that_is_new_or_saves_nothing_learns_from_the_saved_history(tmp_path):
    loads = simulated(50)
    Forecaster(model="profile").learn(loads).save(tmp_path)
    changed = Forecaster.load(tmp_path, model=Unsaved)
    changed.save(tmp_path)
    for forecaster in (changed, Forecaster.load(tmp_path)):
        assert forecaster.forecast()["mean"][0] == pytest.approx(loads["house"].mean())


def test_mistakes_are_refused_with_their_cause_and_change_nothing(tmp_path):
    forecaster = Forecaster(model="profile", mqtt={"user": "me", "password": "hunter2"})
    with pytest.raises(InputError, match="nothing to forecast"):
        forecaster.forecast()
    before = forecaster.learn(simulated(30)).forecast()
    with pytest.raises(InputError, match="unit"):
        forecaster.learn(simulated(40), unit="furlongs")
    with pytest.raises(InputError, match="weather must be"):
        forecaster.learn(simulated(40), weather=[1, 2])
    pd.testing.assert_frame_equal(forecaster.forecast(), before)
    with pytest.raises(InputError, match="does not hold a saved Forecaster"):
        Forecaster.load(tmp_path)
    forecaster.save(tmp_path)
    assert b"hunter2" not in (tmp_path / "forecaster.safetensors").read_bytes()
    with pytest.raises(InputError, match="step was 3600 s"):
        Forecaster.load(tmp_path, step="15m")


def history(forecaster):
    fleet = forecaster._engine.fleet
    kw = fleet.history.read(np.argsort(fleet.meters), np.arange(720))[0]
    return kw[:, np.isfinite(kw).any(0).argmax() :]


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("step_s", [900, 3600])
def test_small_pieces_in_local_time_cross_the_autumn_clock_change_from_the_first_row(size, step_s):
    loads = simulated(8, step_s=step_s, start_s=1_729_976_400)
    loads.index = loads.index.tz_convert("Europe/Berlin").tz_localize(None)
    whole, pieces = (Forecaster(model="persistence", timezone="Europe/Berlin") for _ in range(2))
    for start in range(0, len(loads), size):
        pieces.learn(loads[start : start + size])
    np.testing.assert_array_equal(history(pieces), history(whole.learn(loads)))
    assert np.isfinite(history(pieces)).sum() == 8


def test_meters_given_one_by_one_and_a_row_that_is_sent_again_leave_the_open_slot_whole():
    loads, forecaster = simulated(6, ("a", "b"), step_s=900), Forecaster(model="persistence")
    for start in range(0, 24, 6):
        forecaster.learn(loads["a"][start : start + 6]).learn(loads["b"][start : start + 6]).learn(loads[1:2])
    np.testing.assert_allclose(history(forecaster), loads.resample("h").sum().T, rtol=1e-6)


@pytest.mark.parametrize(("before_s", "after_s"), [(900, 3600), (3600, 900)])
def test_the_interval_may_change_between_pieces(before_s, after_s):
    first, second = simulated(30, step_s=before_s), simulated(12, step_s=after_s, start_s=T0 + 30 * 3600)
    forecaster = Forecaster(model="persistence").learn(first)
    for start in range(0, len(second), 6):
        forecaster.learn(second[start : start + 6])
    np.testing.assert_allclose(history(forecaster), pd.concat([first, second]).resample("h").sum().T, rtol=1e-6)


def test_a_slot_that_is_split_between_files_is_unknown_and_not_guessed(tmp_path):
    loads, forecaster = simulated(3, step_s=900), Forecaster(model="persistence")
    for part in (loads[:6], loads[6:]):
        part.to_csv(tmp_path / "part.csv")
        forecaster.learn(tmp_path / "part.csv")
    np.testing.assert_allclose(history(forecaster), loads.resample("h").sum().T * [1, np.nan, 1], rtol=1e-6)


def test_settings_at_a_load_are_laid_over_the_saved_ones_key_by_key(tmp_path):
    Forecaster(auto={"experts": ["profile"]}).learn(simulated(5)).save(tmp_path)
    assert Forecaster.load(tmp_path, auto={"add": [Mean]})._engine.spec.experts == ("profile", "own_experts:Mean")
