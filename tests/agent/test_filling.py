import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fleets import habits
from typer.testing import CliRunner

from metercast.agent import InputError
from metercast.agent.cli import build_app
from metercast.agent.config import Config
from metercast.agent.lab.training import filling, training
from metercast.agent.past.walk import Past
from metercast.connectors.domain.grid import Grid
from metercast.connectors.domain.readings import WEATHER
from metercast.connectors.domain.slots import LoadTable, Quality
from metercast.models.lab.training import gaps

DAYS = 21
TIMES = pd.date_range("2026-01-05", periods=24 * DAYS, freq="h", tz="UTC", name="time")
GAP = slice(220, 260)


@pytest.fixture(autouse=True)
def few_epochs(monkeypatch):
    monkeypatch.setattr(gaps, "_EPOCHS", 20)


def past_of(kw):
    quality = np.where(np.isnan(kw), Quality.UNKNOWN, Quality.MEASURED).astype(np.uint8)
    return Past(LoadTable(Grid(3600), int(TIMES[0].timestamp()), list("abcd")[: kw.shape[1]], kw, quality))


def fill(past, note=print):
    return filling.fill_gaps(past, Config.model_validate({}), note).loads


def holed(truth):
    kw = truth.copy()
    kw[GAP] = np.nan
    return kw


def error(kw, truth):
    return np.sqrt(np.mean((kw - truth)[GAP] ** 2, axis=0))


def invoke(*arguments):
    return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)


def test_without_weather_a_fill_follows_the_habits_that_a_straight_line_misses(monkeypatch):
    monkeypatch.setattr(filling, "METERS_A_NETWORK", 2)
    truth = habits(DAYS, 3) * [1, 1000, -1]
    line = pd.DataFrame(holed(truth)).interpolate().to_numpy()
    assert (error(fill(past_of(holed(truth))).kw, truth) < 0.5 * error(line, truth)).all()


def test_a_fill_follows_the_weather():
    celsius = np.random.default_rng(0).uniform(0, 20, len(TIMES))
    weather = pd.DataFrame({"temperature": celsius}, TIMES + pd.Timedelta("30min")).reindex(columns=WEATHER)
    truth = 30 - celsius[:, None]
    past = past_of(holed(truth))
    assert error(fill(replace(past, weather=weather)).kw, truth) < 0.3 * error(fill(past).kw, truth)


def test_a_short_gap_joins_the_loads_beside_it():
    truth = 50 + np.random.default_rng(0).normal(size=(len(TIMES), 1)).cumsum(0)
    kw = truth.copy()
    kw[5::10] = np.nan
    assert np.abs(fill(past_of(kw)).kw - truth)[5::10].mean() < 1


def test_only_unknown_slots_between_the_measured_ones_of_a_long_history_change():
    kw, notes = holed(habits(DAYS, 4)), []
    kw[:10, 0] = kw[-10:, 0] = kw[300:, 1] = kw[:, 3] = np.nan
    kw[:, 2] *= 0
    past = past_of(kw)
    past.loads.quality[100:110] = np.minimum(past.loads.quality[100:110], Quality.ESTIMATED)
    filled, changed = fill(past, notes.append), np.zeros(kw.shape, bool)
    changed[GAP, [0, 2]] = True
    np.testing.assert_array_equal(filled.kw[~changed], kw[~changed])
    np.testing.assert_array_equal(filled.quality, np.where(changed, Quality.ESTIMATED, past.loads.quality))
    assert np.isfinite(filled.kw[changed]).all()
    assert not filled.kw[:, 2].any()
    assert notes[0] == "gaps are left in 'b': filling needs 14 days of measured slots"


def test_read_prints_fills_as_estimated_at_the_files_own_step(tmp_path):
    times = pd.date_range(TIMES[0], periods=48 * 16, freq="30min", name="time")
    pd.DataFrame(holed(habits(16, 1, 48)), times, ["a"]).to_csv(tmp_path / "load.csv")
    rows = pd.read_csv(io.StringIO(invoke("read", tmp_path / "load.csv", "--fill-gaps").stdout))
    assert rows.index[rows["quality"] != "measured"].tolist() == list(range(GAP.start, GAP.stop))
    assert set(rows["quality"][GAP]) == {"estimated"}
    assert rows["kw"].notna().all()
    with pytest.raises(InputError, match="only --fill-gaps"):
        invoke("read", tmp_path / "load.csv", "--weather", tmp_path / "load.csv")


def test_train_takes_fills_as_inputs_and_not_as_targets(tmp_path, monkeypatch):
    seen, fit = [], training.fit
    monkeypatch.setattr(training, "fit", lambda *given: seen.append(given[2]) or fit(*given))
    pd.DataFrame(holed(habits(DAYS, 1)), TIMES, ["a"]).to_csv(tmp_path / "load.csv")
    invoke("train", tmp_path / "load.csv", "--out", tmp_path / "model", "--fill-gaps", "--set", "network.epochs=1")
    assert seen[0].load[0, GAP].isfinite().all()
    assert not seen[0].measured[0, GAP].any()
