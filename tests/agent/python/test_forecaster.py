import itertools

import numpy as np
import pandas as pd
import pytest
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
