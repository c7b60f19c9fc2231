import json

import numpy as np
import pytest
from fleets import habits
from safetensors.numpy import load, save

from metercast.agent.config.forecasting import Forecasting
from metercast.agent.engine.engine import Engine
from metercast.agent.engine.snapshots import Incompatible, restore, snapshot
from metercast.agent.engine.weather import Weather
from metercast.connectors.domain.readings import WeatherReading
from metercast.connectors.domain.slots import Closing, Quality, SlotLoads

START_S = 1_772_409_600
NAN = float("nan")


def engine_with(**settings):
    return Engine(Forecasting.model_validate({"horizon": "2h", **settings}))


def slot(hour, quality=Quality.MEASURED, **kw):
    return SlotLoads(START_S + 3600 * hour, list(kw), np.array(list(kw.values())), np.full(len(kw), quality, np.uint8))


def test_a_snapshot_survives_safetensors_and_json():
    loads, engine, copy = habits(2, meters=1)[:, 0], engine_with(), engine_with()
    for hour in range(30):
        engine.add_weather(WeatherReading("default", START_S + 3600 * (hour + 5), (hour, 50, 2, NAN)))
        engine.step(Closing(slot(hour, a=loads[hour])))
    arrays, meta = snapshot(engine)
    restore(copy, load(save(arrays)), json.loads(json.dumps(meta)))
    for hour in range(30, 36):
        closing = Closing(slot(hour, a=loads[hour], b=1.0))
        np.testing.assert_array_equal(copy.step(closing).kw, engine.step(closing).kw)


def test_a_snapshot_of_other_slots_is_refused_with_the_difference():
    with pytest.raises(Incompatible, match="step was 3600 s and is now 900 s"):
        restore(engine_with(step="15m"), *snapshot(engine_with()))


def test_a_meter_joins_with_its_first_known_slot_retires_when_silent_and_resumes():
    engine = engine_with(model="profile", retire_after="2d")
    assert engine.step(Closing(slot(0, Quality.UNKNOWN, a=NAN))).meters == []
    assert engine.step(Closing(slot(1, a=2.0, b=1.0))).meters == ["a", "b"]
    assert engine.step(Closing(slot(48, b=1.0))).meters == ["a", "b"]
    assert engine.step(Closing(slot(49, b=1.0))).meters == ["b"]
    resumed = engine.step(Closing(slot(72, a=5.0)))
    assert resumed.meters == ["a", "b"]
    assert resumed.kw[0, 0, 0] == 2  # what it drew at this hour before it fell silent


def test_a_correction_replaces_a_provisional_load():
    engine = engine_with(model="persistence")
    assert engine.step(Closing(slot(0, Quality.PROVISIONAL, a=2.0))).kw[0, 0, 0] == 2
    assert engine.step(Closing(slot(1), corrections=[slot(0, a=3.0)])).kw[0, 0, 0] == 3


def resampled(points, site="default"):
    weather = Weather()
    for hour, values in points:
        weather.add(WeatherReading(site, START_S + 3600 * hour, values))
    stations, values = weather.resample(START_S + 1800 + 3600 * np.arange(120.0))
    return values[stations[site]]


def test_weather_is_interpolated_and_a_newer_value_replaces_only_what_it_gives():
    values = resampled([(0, (4, 80, NAN, NAN)), (1, (9, 60, NAN, NAN)), (1, (6, NAN, NAN, NAN))], "tower")
    np.testing.assert_array_equal(values[0], [5, 70, NAN, NAN])


def test_missing_weather_repeats_the_last_day_for_two_days_and_is_then_unknown():
    celsius = resampled([(hour, (hour, NAN, NAN, NAN)) for hour in range(25)])[:, 0]
    assert celsius[[10, 34, 58]].tolist() == [10.5] * 3
    assert np.isnan(celsius[82])


def test_impossible_weather_is_ignored():
    assert resampled([(0, (4, 0, 0, 0)), (1, (-999, 0, 0, 0)), (2, (8, 0, 0, 0))])[0, 0] == 5
