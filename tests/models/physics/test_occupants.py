import numpy as np
import pytest
from rooms import AIR_CHANGES, VOLUME_M3, office

from metercast.models.core.spec import Spec
from metercast.models.core.zones import Zone
from metercast.models.lab.physics.occupants import expected, from_co2, from_sensors

NAN = np.nan


def test_occupants_are_recovered_from_simulated_co2_despite_the_sensors_offset():
    room = office("15min")
    count = from_co2(Zone("a", volume_m3=VOLUME_M3, air_changes=AIR_CHANGES), room.co2.to_numpy(), 0.25)
    assert count.mean() == pytest.approx(room.occupancy.mean(), rel=0.03)
    assert np.abs(count - room.occupancy).mean() < 0.15


def test_each_slot_takes_the_best_sensor_that_has_it():
    zone = Zone("a", occupants=6)  # 150 m³ changed twice an hour: each person adds 60 ppm
    co2 = np.array([600, 600, 600, NAN, NAN])

    def found(*occupancy, co2=co2):
        people = from_sensors(zone, np.array(occupancy, float), co2, 1)
        return pytest.approx(people.count.tolist(), nan_ok=True), people.source

    assert found(5, NAN, 0, 1, NAN) == ([5, 3, 0, 1, NAN], "count")
    assert found(5, NAN, NAN, NAN, NAN) == ([5, 3, 3, NAN, NAN], "co2")
    assert found(1, NAN, 0, 0.5, NAN) == ([3, 3, 0, 3, NAN], "presence")
    assert found(*[NAN] * 5, co2=co2 * NAN) == ([NAN] * 5, None)


def test_the_forecast_is_the_habit_of_the_kind_of_day_and_a_surprise_fades():
    slots = np.arange(24 * 13)
    closed = slots // 24 % 7 >= 5
    habit = np.where(~closed & (slots % 24 >= 8) & (slots % 24 < 18), 4.0, 0)
    past = habit[: 24 * 11 + 10].copy()  # until 10:00 on a Friday
    assert expected(past, Spec(), slots, closed) == pytest.approx(habit[len(past) :])
    past[-1] += 2
    assert expected(past, Spec(), slots, closed)[:2] == pytest.approx([4 + 2 * np.exp(-0.5), 4 + 2 * np.exp(-1)])
    assert expected(np.array([NAN, 3, NAN]), Spec(), slots[:6], closed[:6]).tolist() == [3, 3, 3]
