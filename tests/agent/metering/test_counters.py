"""Faults of counters. Times are minutes after 10:00, slots last 15 minutes, and 0.25 kWh in one is 1000 W."""

import pytest
from metered import at, config_of, from_file, message, native, run_live, settled, watts

from metercast.agent.config import load_config
from metercast.connectors.domain.slots import Quality


@pytest.fixture(params=[(None, True), (None, False), (50, True)], ids=["stamped", "unstamped", "max_kw"])
def read(request):
    max_kw, stamped = request.param
    return lambda points, notes=None: from_file(native("total_kwh", points, stamped), config_of(max_kw=max_kw), notes)


def steady(until, kw=1.2, start_kwh=5000.0, every=5):
    return {minute: start_kwh + kw * minute / 60 for minute in range(0, until + 1, every)}


@pytest.mark.parametrize("wrong", [0, 1.35, 4999.0, 5001.0, 99999.0, 1e14, -5])
def test_one_wrong_reading_is_passed_over(read, wrong):
    assert read([(0, 5000.0), (5, 5000.1), (7, wrong), (10, 5000.2), (15, 5000.3)]) == watts(1200)


@pytest.mark.parametrize("wrong", [[0, 0, 0], [9e4, 9e4, 9e4], [0, 1.35, 0], [0.0, 0.1, 0.2]])
def test_several_wrong_readings_in_a_row_add_no_energy(read, wrong):
    slots = read((steady(90) | dict(zip((35, 40, 45), wrong, strict=True))).items())
    assert len(slots) >= 5
    assert {watts for watts, _ in slots.values()} == {1200}


def test_a_zero_before_the_meter_first_answers_is_no_baseline(read):
    assert read((steady(30) | {0: 0.0}).items()) == watts(1200, 1200)


def test_a_reboot_leaves_its_minute_unknown():
    notes = []
    points = [(0, 120000), (5, 123000), (6, 0), (10, 2400), (15, 5400)]
    config = config_of({"topic": "relay/0/energy", "kind": "counter", "unit": "Wmin"})
    assert from_file([message("relay/0/energy", *point) for point in points], config, notes) == watts(600)
    assert notes == ["m: set aside or repaired: reset 1"]


def test_a_small_counter_that_resets_and_overtakes_its_old_value_is_no_dip(read):
    assert read([(0, 0.05), (5, 0.15), (6, 0.0), (10, 0.08), (15, 0.18), (30, 0.48)]) == watts(1200, 1200)


def test_decimals_lost_in_a_restart_are_neither_a_reset_nor_counted_twice(read):
    notes = []
    assert read([(0, 300.0), (5, 300.100493), (6, 300.1), (15, 300.3)], notes) == watts(1200)
    assert not notes


def test_a_return_to_the_last_saved_value_carries_on_from_there(read):
    points = {minute: kwh - (2.0 if minute >= 35 else 0) for minute, kwh in steady(60).items()}
    assert read(points.items()) == watts(1200, 1200, 1200, 1200)


def test_a_wobble_counts_once(read):
    assert read([(0, 4.0), (5, 4.2), (10, 4.1), (15, 4.3)]) == watts(1200)


def test_a_daily_counter_loses_nothing_at_midnight(read):
    assert read([(825, 11.8), (840, 12.1), (840 + 1 / 60, 0.0), (855, 0.3)]) == watts(1200, 1200, first=825)


@pytest.mark.parametrize("wrap_kwh", [1000, 100_000, 65.536, 2**32 / 1000])
def test_a_rollover_loses_nothing(read, wrap_kwh):
    points = [(minute, kwh % wrap_kwh) for minute, kwh in steady(45, start_kwh=wrap_kwh - 0.45, every=15).items()]
    assert read(points) == watts(1200, 1200, 1200)


@pytest.mark.parametrize("factor", [1000, 100, 10, 0.1, 0.001])
def test_a_change_of_scale_makes_the_load_unknown_and_warns(read, factor):
    notes = []
    points = [(0, 64.0), (15, 64.25), (30, 64.5 * factor), (45, 64.75 * factor), (60, 65 * factor)]
    assert read(points, notes) == watts(1000)
    assert notes[0].startswith(f"warning: m: its counter's scale changed by {factor:g}")


def test_declaring_the_new_unit_reads_the_slots_after_a_change_of_scale():
    points = [(0, 64.0), (15, 64.25), (30, 64500), (45, 64750), (60, 65000)]
    config = config_of({"topic": "t", "kind": "counter", "unit": "Wh"})
    slots = from_file([message("t", *point) for point in points], config)
    assert (slots[30], slots[45]) == ((1000, "measured"), (1000, "measured"))
    assert 15 not in slots


def test_loads_resume_when_the_scale_is_put_right(read):
    points = {minute: kwh * (1000 if 30 <= minute <= 75 else 1) for minute, kwh in steady(120, every=15).items()}
    assert read(points.items()) == watts(1200) | watts(1200, 1200, first=90)


def test_a_gap_is_spread_as_an_estimate(read):
    expected = watts(*[1000] * 8, quality="estimated") | watts(1000, first=120)
    assert read([(0, 100.0), (120, 102.0), (135, 102.25)]) == expected


@pytest.mark.parametrize("topics", [None, ("plug", "plug"), ("plug/energy", "plug/power")])
def test_power_fills_a_gap_in_the_counter_and_is_never_added_to_it(topics):
    counter, power = topics or ("metercast/in/m", "metercast/in/m")
    channels = [{"topic": counter, "field": "total_kwh", "kind": "counter"}, {"topic": power, "field": "power_w"}]
    config = config_of(*channels if topics else ())
    messages = [message(counter, minute, {"total_kwh": kwh}) for minute, kwh in [(0, 100), (120, 102), (135, 102.25)]]
    messages += [message(power, minute, {"power_w": 1000}) for minute in range(136)]
    assert from_file(messages, config) == settled(run_live(messages, config)[0]) == watts(*[1000] * 9)


def test_a_frozen_counter_is_spread_over_the_time_that_it_stood_still(read):
    points = steady(180) | dict.fromkeys(range(30, 150, 5), 5000.6)
    expected = watts(1200, 1200) | watts(*[1200] * 8, first=30, quality="estimated") | watts(1200, 1200, first=150)
    assert read(points.items()) == expected
    assert settled(run_live(native("total_kwh", points.items()), config_of())[0]) == expected


def test_an_idle_appliance_that_starts_is_not_taken_for_a_frozen_counter(read):
    loads = [40, 40, 0, 0, 0, 0, 2000, 0, 0, 8000, 8000, 40]
    points = [(15 * index, 70 + sum(loads[:index]) / 4000) for index in range(len(loads) + 1)]
    assert read(points) == watts(*loads)


def test_a_net_meter_runs_both_ways(read):
    loads = [800, 400, -400, -2000, -3000, -3000, 200, -100, 900, 900]
    points = [(15 * index, 70 + sum(loads[:index]) / 4000) for index in range(len(loads) + 1)]
    assert read(points) == watts(*loads)


def test_a_dip_of_a_net_meter_is_no_export(read):
    assert read((steady(60, kw=-1.2) | {35: 0.0}).items()) == watts(-1200, -1200, -1200, -1200)


def test_the_ticks_of_a_coarse_counter_are_spread(read):
    slots = read([(minute, 12 + minute // 60 / 100) for minute in range(0, 241, 5)])
    assert slots == watts(*[10] * 16)


def test_power_is_preferred_to_a_counter_too_coarse_for_the_load():
    messages = native("total_kwh", [(minute, 12 + minute // 60 / 100) for minute in range(0, 241, 5)])
    messages += native("power_w", [(minute, 5 if minute % 30 < 15 else 15) for minute in range(0, 241, 5)])
    assert from_file(messages, config_of()) == watts(*[5, 15] * 8)


@pytest.mark.parametrize("kw", [0.003, 3, 3000])
@pytest.mark.parametrize("every", [1, 15])
def test_any_size_of_load_needs_no_limit(kw, every):
    messages = native("total_kwh", steady(60, kw, start_kwh=0.0, every=every).items())
    assert from_file(messages, config_of()) == settled(run_live(messages, config_of())[0]) == watts(*[kw * 1000] * 4)


def test_a_seldom_counter_is_provisional_first_and_final_later():
    closings, _ = run_live(native("total_kwh", [(0, 1.0), (10, 1.2), (20, 1.3), (30, 1.4)]), config_of())
    assert list(closings[0].loads.quality) == [Quality.PROVISIONAL]
    assert closings[0].loads.kw[0] == pytest.approx(1.2)
    assert [loads.start_s for loads in closings[1].corrections] == [at(0)]
    assert settled(closings) == watts(1000, 600)


def test_a_retained_counter_is_no_baseline():
    messages = [message("metercast/in/m", 0, {"total_kwh": 100.0}, retained=True)]
    messages += native("total_kwh", [(1, 102.0), (15, 102.14), (30, 102.29)], stamped=False)
    assert from_file(messages, config_of()) == settled(run_live(messages, config_of())[0]) == watts(600, 600)


@pytest.mark.parametrize("spacing_s", [0.001, 1])
def test_a_backlog_without_stamps_goes_to_the_outage_that_it_came_from(spacing_s):
    points = [(150 - (150 - m) / 300 * spacing_s if 30 < m <= 150 else m, kwh) for m, kwh in steady(180).items()]
    messages = native("total_kwh", points, stamped=False)
    for slots in (from_file(messages, config_of()), settled(run_live(messages, config_of())[0])):
        assert [minute for minute in slots if slots[minute][1] == "estimated"] == list(range(30, 150, 15))
        assert [watts for watts, _ in slots.values()] == pytest.approx([1200] * 12, rel=0.01)


def test_a_backlog_without_stamps_at_the_start_teaches_nothing():
    points = [(index / 600, 4997.6 + index / 10) for index in range(24)] + [*steady(30).items()][1:]
    slots = from_file(native("total_kwh", points, stamped=False), config_of())
    assert slots[15] == (1200, "measured")
    assert slots[0][0] < 1700


@pytest.mark.parametrize("wrong", [(0, 99999), (99999, 0)])
def test_a_dip_beside_a_spike_is_passed_over(read, wrong):
    assert read([(0, 5000), (3, wrong[0]), (5, wrong[1]), (10, 5000.2), (15, 5000.3)]) == watts(1200)


def test_a_wobble_that_takes_several_readings_to_recover_counts_once(read):
    points = [(0, 4), (5, 4.1), (6, 4.12), (7, 4.05), (8, 4.07), (9, 4.09), (10, 4.11), (11, 4.13), (15, 4.3)]
    assert read(points) == watts(1200)


def test_two_reboots_in_a_row_lose_only_their_own_minutes(read):
    assert read([(0, 2), (5, 2.05), (6, 0), (10, 0.04), (11, 0), (15, 0.04), (30, 0.19)]) == watts(600, 600)


def test_a_reset_of_a_counter_below_one_watt_hour_is_no_loss_of_decimals(read):
    assert read([(0, 0.0005), (5, 0.00075), (6, 0), (10, 0.0002), (15, 0.00045), (30, 0.0012)]) == watts(3, 3)


def test_a_daily_counter_read_hourly_has_an_estimate_for_its_first_hour(read):
    assert read([(0, 11), (60, 12), (120, 1), (180, 2)]) == watts(*[1000] * 12, quality="estimated")


def test_zeros_before_the_meter_first_answers_are_no_load(read):
    assert read([(0, 0), (15, 0), (30, 812.5), (45, 812.75), (60, 813)]) == watts(1000, 1000, first=30)


def test_round_steps_around_a_standstill_are_not_taken_for_a_coarse_counter(read):
    assert read([(0, 10), (15, 11), (30, 11), (45, 12), (60, 13)]) == watts(4000, 0, 4000, 4000)


def test_a_counter_that_was_too_large_is_believed_once_its_scale_fits():
    points = [(0, 64000), (15, 64250), (30, 64.5), (45, 64.75), (60, 65)]
    assert from_file(native("total_kwh", points), config_of(max_kw=50)) == watts(1000, 1000, first=30)


def test_a_counter_that_is_always_too_large_raises_a_warning():
    notes = []
    assert from_file(native("total_kwh", steady(60, kw=1000).items()), config_of(max_kw=50), notes) == {}
    assert "check the channel's unit" in notes[0]


def test_an_unstamped_duplicate_is_no_backlog():
    points = [(minute + late, kwh) for minute, kwh in steady(45, every=15).items() for late in (0, 1 / 30)]
    slots = from_file(native("total_kwh", points, stamped=False), config_of())
    assert list(slots.values()) == [(pytest.approx(1200, rel=0.003), "measured")] * 3


def test_a_stray_first_reading_is_no_scale_to_wait_for():
    points = [(0, 1)] + [(60 * (48 + hour), 1000 + hour) for hour in range(50)]
    assert from_file(native("total_kwh", points), load_config(None, step="1h")) == {
        60 * (48 + hour): (1000, "measured") for hour in range(49)
    }
