import numpy as np

from metercast.agent.engine.sensors import Sensors

NAN = np.nan


def newest(sensors, *meters):
    """Each meter's occupancy, CO₂ and indoor temperature."""
    values, rows = sensors.resolve(list(meters))
    return values[rows, -1]


def close(sensors, slot, *means):
    sensors.advance(slot)
    sensors.write(-1, means)
    return sensors


def test_a_meter_has_its_own_sensor_or_else_the_nearest_above_it():
    means = ("", "co2", 400), ("a", "co2", 500), ("a/b", "co2", 600), ("a/b/c", "occupancy", 2)
    found = newest(close(Sensors(4), 10, *means), "a/b/c", "a/d", "ab")
    np.testing.assert_array_equal(found, [[2, 600, NAN], [NAN, 500, NAN], [NAN, 400, NAN]])


def test_an_impossible_value_is_unknown():
    means = ("a", "co2", 0), ("a", "occupancy", -1), ("a", "indoor_temperature", 85)
    assert np.isnan(newest(close(Sensors(4), 10, *means), "a")).all()


def test_a_sensor_that_has_long_been_silent_gives_way_to_its_groups():
    sensors, seen = close(Sensors(3), 10, ("a/b", "co2", 900)), []
    for slot in range(11, 14):
        seen.append(newest(close(sensors, slot, ("a", "co2", 500)), "a/b")[0, 1])
    np.testing.assert_array_equal(seen, [NAN, NAN, 500])


def test_sensors_follow_a_rename_and_survive_saving():
    sensors, loaded = close(Sensors(4), 10, ("a", "co2", 500), ("b", "co2", 600)), Sensors(4)
    sensors.rename("a", "c")
    sensors.rename("b", None)
    loaded.load(*sensors.save())
    np.testing.assert_array_equal(newest(loaded, "a", "b", "c")[:, 1], [NAN, NAN, 500])
