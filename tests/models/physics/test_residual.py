import numpy as np
import pytest
from rooms import COP, office
from training import series_of

from metercast.models.core.zones import Zone
from metercast.models.lab.physics.residual import thermal_residual

METERS, STOP = ["room", "room/ac", "room/lights", "room/plugs"], 250
ZONE = Zone("room", ("room/ac",), ("room/lights",), ("room/plugs",), cop=COP)


def series_from(room, *zones):
    uses = room[["ac", "lights", "plugs"]].to_numpy()
    series = series_of(np.c_[uses.sum(1), uses], room[["occupancy", "co2", "indoor_temperature"]], zones=zones)
    series.around.weather[0, : len(room), 0], series.around.weather[0, : len(room), 3] = room.temperature, room.solar
    return series


@pytest.mark.parametrize("zones", [(), (ZONE,)])
def test_its_mean_square_is_one_at_the_measured_loads_and_later_slots_do_not_bear_on_it(zones):
    room = office()
    room.iloc[100] = np.nan
    series = series_from(room, *zones)
    offset, slope = thermal_residual(series, METERS, 0, STOP)
    assert np.flatnonzero(np.isnan(offset)).tolist() == np.flatnonzero(np.isnan(slope)).tolist() == [0, 100, 101]
    assert np.nanmean((offset + slope * series.load[0].numpy())[:STOP] ** 2) == pytest.approx(1, rel=1e-3)
    room[STOP:] *= 1.2
    changed = thermal_residual(series_from(room, *zones), METERS, 0, STOP)
    np.testing.assert_array_equal(np.array(changed)[:, :STOP], [offset[:STOP], slope[:STOP]])


def test_power_cools_or_heats_as_the_data_show_and_end_uses_sharpen_the_residual():
    def slope(row, *zones):
        return thermal_residual(series_from(office(), *zones), METERS, row, STOP)[1][1]

    assert slope(1) < 0 < slope(3)
    assert slope(0, ZONE) < 3 * slope(0) < 0


def test_there_is_none_without_a_temperature_that_changes_or_with_too_few_slots():
    for change in ({"indoor_temperature": np.nan}, {"temperature": np.nan}, {"indoor_temperature": 21.0}):
        assert thermal_residual(series_from(office().assign(**change)), METERS, 0, STOP) is None
    assert thermal_residual(series_from(office()), METERS, 0, 20) is None
