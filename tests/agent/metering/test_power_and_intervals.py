import numpy as np
import pytest
from metered import TEN, at, config_of, from_file, message, native, run_live, settled, watts

from metercast.agent.metering import Metering
from metercast.agent.past.metered import meter_readings
from metercast.connectors.domain.grid import Grid
from metercast.connectors.domain.readings import Reading
from metercast.connectors.domain.slots import Quality

BARE = {"topic": "t", "kind": "power", "unit": "W"}


def bare(points):
    return [message("t", *point) for point in points]


@pytest.mark.parametrize("channel", [BARE, BARE | {"hold": "12h"}])
def test_power_reported_on_change_is_a_step_and_not_a_ramp(channel):
    messages = bare([(-480, 0), (0, 2000), (6, 0), (15, 0)])
    expected = watts(*[0] * 32, 800, first=-480)
    assert from_file(messages, config_of(channel)) == settled(run_live(messages, config_of(channel))[0]) == expected


def test_a_hold_limit_ends_the_hold():
    assert from_file(bare([(0, 500), (120, 500)]), config_of(BARE | {"hold": "30m"})) == watts(500, 500)


@pytest.mark.parametrize("silent", [120, 1200])
def test_silence_of_a_source_on_a_timer_is_never_measured(silent):
    messages = bare([(minute, 500 + minute % 3) for minute in [*range(31), *range(30 + silent, 46 + silent)]])
    for slots in (from_file(messages, config_of(BARE)), settled(run_live(messages, config_of(BARE))[0])):
        assert [minute for minute in slots if slots[minute][1] == "measured"] == [0, 15, 30, 30 + silent]


@pytest.mark.parametrize(
    "marker", ["nan", "NaN", "inf", "-inf", "1e999", "None", "null", "unknown", "unavailable", '"unavailable"', ""]
)
def test_no_value_ends_the_hold_and_is_not_zero(marker):
    assert from_file(bare([(0, 600), (5, marker), (10, 900), (15, 900)]), config_of(BARE)) == watts(750)
    payload = f'{{"power_w": {marker}}}' if marker.strip("-") not in ("", "unknown", "unavailable") else marker
    messages = [*native("power_w", [(0, 600), (10, 900), (15, 900)]), message("metercast/in/m", 5, payload)]
    assert from_file(messages, config_of()) == watts(750)


def test_going_offline_ends_the_hold():
    messages = [*bare([(0, 600), (60, 600)]), message("t/LWT", 15, "Offline"), message("t/LWT", 59, "Online")]
    assert from_file(messages, config_of(BARE, {"topic": "t/LWT", "kind": "availability"})) == watts(600)


@pytest.mark.parametrize(("spike", "max_kw"), [(65535, None), (4294967295, None), (-3e6, None), (20000, 10)])
def test_a_spike_is_left_out(spike, max_kw):
    assert from_file(bare([(0, 600), (5, spike), (6, 600), (15, 600)]), config_of(BARE, max_kw=max_kw)) == watts(600)


def test_a_large_load_that_stays_is_believed():
    assert from_file(bare([(0, 3), (15, 3e6), (20, 3e6), (30, 3)]), config_of(BARE)) == watts(3, 3e6)


def test_a_retained_power_alone_gives_no_slot():
    messages = [message("t", 0, 600, retained=True), message("elsewhere", 60, 1)]
    assert from_file(messages, config_of(BARE)) == settled(run_live(messages, config_of(BARE))[0]) == {}


def test_a_new_meter_has_a_load_at_its_first_closing():
    closings, _ = run_live(native("power_w", [(12, 600), (14, 600), (30, 600)]), config_of())
    assert (list(closings[0].loads.kw), list(closings[0].loads.quality)) == ([0.6], [Quality.PROVISIONAL])
    assert list(closings[1].corrections[0].quality) == [Quality.UNKNOWN]


def warnings_after(loads_w):
    messages = native("power_w", [(15 * index, load) for index, load in enumerate(loads_w)])
    return run_live(messages, config_of(), more_slots=1)[1].take_warnings()


def test_a_day_of_noise_around_zero_is_suspect():
    assert warnings_after([700, 900] * 672 + [1, -1] * 47) == []
    [(meter, warning)] = warnings_after([700, 900] * 672 + [1, -1] * 48)
    assert meter == "m"
    assert "dead" in warning


def test_the_nights_of_a_solar_meter_are_not_suspect():
    assert warnings_after(([-2000] * 48 + [0] * 48) * 5) == []


def test_an_hour_of_energy_gives_exactly_that_load():
    energies = np.random.default_rng(0).lognormal(0, 4, 50).tolist()
    grid = Grid(3600)
    readings = [Reading("m", "e", "interval", TEN + 3600 * (hour + 1), kwh, 3600) for hour, kwh in enumerate(energies)]
    metering, live = Metering(grid), []
    for reading in readings:
        metering.add(reading)
        live += metering.close(int(reading.time_s) - 3600).loads.kw.tolist()
    assert live == meter_readings(readings, grid).kw[:, 0].tolist() == energies


def test_an_interval_that_comes_days_late_fills_its_hole_once():
    messages = native("energy_kwh", [(15, 0.25), (45, 0.25)])
    messages += [message("metercast/in/m", late, {"ts": at(30), "energy_kwh": 0.5}) for late in (4000, 4100)]
    closings, metering = run_live(messages, config_of(), more_slots=1)
    assert settled(closings) == from_file(messages, config_of()) == watts(1000, 2000, 1000)
    assert metering.rejections == {("m", "duplicate"): 1}


def test_an_interval_of_unstated_length_reaches_back_to_the_one_before():
    messages = bare([(minute, 100) for minute in (5, 10, 15, 20, 30)])
    slots = from_file(messages, config_of({"topic": "t", "kind": "interval", "unit": "Wh"}))
    assert slots == {0: (1200, "measured"), 15: (1200, "estimated")}  # a report was lost, or else it took longer


def test_sensors_are_averaged_over_time_and_make_no_load():
    config = config_of({"topic": "air", "field": "presence", "kind": "occupancy"}, id="tower/floor-3")
    points = [(0, True), (5, False), (29, "ON")]
    closings, _ = run_live([message("air", minute, {"presence": state}) for minute, state in points], config)
    assert [closing.sensors for closing in closings] == [
        [("tower/floor-3", "occupancy", pytest.approx(share))] for share in (1 / 3, 1 / 15)
    ]
    assert not closings[0].loads.meters


@pytest.mark.parametrize("points", [[(0, 600), (5, 65535), (6, 65535), (7, 600)], [(0, 4294967), (1, 600)]])
def test_a_spike_that_is_repeated_or_comes_first_is_left_out(points):
    assert from_file(bare([*points, (15, 600)]), config_of(BARE)) == watts(600)


def test_a_short_large_load_is_believed_when_it_recurs():
    points = [(0, 100), (15, 60_000), (18, 100), (30, 61_100), (33, 100), (45, 100)]
    assert from_file(bare(points), config_of(BARE)) == watts(100, 100, 12_300)


def test_a_sensor_stuck_at_one_value_is_suspect_and_a_constant_load_is_not():
    assert len(warnings_after([700, 900] * 48 + [743] * 200)) == 1
    assert warnings_after([743] * 200) == []


@pytest.mark.parametrize("second", [[], [(30, "nan")], [(30, 65535)]], ids=["lost", "no value", "spike"])
def test_a_missing_interval_leaves_only_its_own_slot_unknown(second):
    messages = [message("t", m, {"t": at(m), "e": kwh}) for m, kwh in [(15, 0.25), *second, (45, 0.5), (60, 0.5)]]
    config = config_of({"topic": "t", "field": "e", "kind": "interval", "time_field": "t"})
    assert from_file(messages, config) == watts(1000) | watts(2000, 2000, first=30)
