from datetime import UTC, datetime

import numpy as np
import pytest
from metered import TEN, at, config_of, from_file, message, native, run_live, settled, watts

from metercast.agent.config import load_config
from metercast.agent.engine.weather import Weather
from metercast.agent.metering import EventClock
from metercast.agent.metering.decoder import Decoder
from metercast.agent.past.metered import meter_messages
from metercast.connectors.domain.grid import Grid
from metercast.connectors.domain.readings import Reading

PLUG = {"topic": "plug", "field": "Total", "kind": "counter", "time_field": "Time"}


@pytest.mark.parametrize("timezone", ["Europe/Berlin", "UTC"])
def test_a_stamp_from_1970_is_replaced_by_the_arrival(timezone):
    reports = [(0, "2026-03-02T11:00:00", 25.0), (5, "1970-01-01T00:00:09", 25.1), (15, "2026-03-02T11:15:00", 25.3)]
    messages = [message("plug", minute, {"Time": time, "Total": kwh}) for minute, time, kwh in reports]
    config = config_of(PLUG, timezone=timezone)
    assert from_file(messages, config) == watts(1200)
    assert len(meter_messages(messages, config, config.grid).kw) == 1


@pytest.mark.parametrize("wrong_s", [3600, 86_400 * 400, -3600, -7 * 3600 - 400, -86_400 * 3, -86_400 * 90])
def test_a_clock_that_is_steadily_wrong_is_corrected(wrong_s):
    messages = [message("plug", m, {"Time": at(m) + wrong_s, "Total": m * m / 3600}) for m in range(0, 61, 5)]
    assert from_file(messages, config_of(PLUG)) == watts(250, 750, 1250, 1750)


@pytest.mark.parametrize("wrong", ["2000-01-01T00:00:00", TEN - 3 * 86_400, TEN - 3600, TEN + 86_400, "soon"])
def test_one_wrong_stamp_is_replaced_by_the_arrival(wrong):
    reports = [(0, TEN, 1.0), (15, wrong, 1.2), (30, at(30), 1.6), (45, at(45), 1.9)]
    messages = [message("plug", minute, {"Time": time, "Total": kwh}) for minute, time, kwh in reports]
    config = config_of(PLUG)
    assert from_file(messages, config) == settled(run_live(messages, config)[0]) == watts(800, 1600, 1200)


def test_a_stopped_clock_is_replaced_by_the_arrival():
    messages = [message("plug", minute, {"Time": TEN, "Total": minute / 50}) for minute in range(0, 31, 5)]
    assert from_file(messages, config_of(PLUG)) == watts(1200, 1200)


@pytest.mark.parametrize("key", ["power_w", "total_kwh", "energy_kwh"])
def test_a_stamped_backlog_that_arrives_days_late_is_kept(key):
    loads = [400.0 * (1 + index % 5) for index in range(300)]
    values = {
        "power_w": [*loads, 0],
        "total_kwh": [sum(loads[:index]) / 4000 for index in range(301)],
        "energy_kwh": [None, *(load / 4000 for load in loads)],
    }[key]
    messages = [
        one._replace(arrived_s=at(4500) + index / 100) if index > 10 else one
        for index, one in enumerate(native(key, [(15 * index, value) for index, value in enumerate(values)]))
    ]
    live = settled(run_live(messages, config_of())[0])
    assert from_file(messages, config_of()) == watts(*loads)
    wrong = {minute for minute, slot in watts(*loads).items() if live.get(minute) != slot}
    assert wrong <= ({165, 180} if key == "power_w" else set())  # power is held over two lost reports


@pytest.mark.parametrize("clock", ["wall", "event"])
def test_the_hour_that_occurs_twice_loses_no_reading(clock):
    first = int(at("2026-10-25T00:30Z") - TEN) // 60
    messages = [
        message("plug", first + 15 * index, {"Time": f"2026-10-25T{local}:00", "Total": 10 + index / 4})
        for index, local in enumerate(["02:30", "02:45", "02:00", "02:15", "02:30"])
    ]
    config = config_of(PLUG, timezone="Europe/Berlin", clock=clock)
    assert from_file(messages, config) == watts(*[1000] * 4, first=first)


@pytest.mark.parametrize(("day", "slots"), [((2026, 10, 25), 100), ((2026, 3, 29), 92)])
def test_a_day_on_which_the_clocks_change_has_its_own_number_of_slots(day, slots):
    config = config_of(timezone="Europe/Berlin")
    first = int(datetime(*day, tzinfo=UTC).timestamp() - TEN) // 60 - 300
    table = meter_messages(native("power_w", [(first + 15 * n, 1) for n in range(140)]), config, config.grid)
    days = [datetime.fromtimestamp(start_s, config.grid.zone).day for start_s in table.starts_s]
    assert days.count(day[2]) == slots


def test_weather_on_both_sides_of_the_missing_hour_is_an_hour_apart():
    decoder = Decoder(config_of(timezone="Europe/Berlin"))
    for stamps in ([1774742400, 1774746000], ["2026-03-29T01:00", "2026-03-29T03:00"]):
        payload = [{"ts": stamp, "temperature": degrees} for stamp, degrees in zip(stamps, (4, 6), strict=True)]
        readings = decoder.decode(message("metercast/weather/site", 0, payload))
        assert [(reading.time_s, reading.values[0]) for reading in readings] == [(1774742400, 4), (1774746000, 6)]
        weather = Weather()
        for reading in readings:
            weather.add(reading)
        sites, values = weather.resample(at("2026-03-29T00:30Z") + np.array([0.0, 900.0]))
        assert values[sites["site"]].ravel()[0] == 5.0


def closed_by(*minutes):
    """The slots that each reading closes, with a restart before every one."""
    clock, closed = EventClock(Grid(900)), []
    for minute in minutes:
        snapshot, clock = clock.snapshot(), EventClock(Grid(900))
        clock.restore(snapshot)
        admitted = clock.admit(Reading("m", "p", "power", at(minute), 1))
        closed.append([(start_s - TEN) // 60 for reading in admitted for start_s in clock.advance(reading)])
    return closed


def test_the_event_clock_closes_a_slot_after_its_grace():
    assert closed_by(1, 16, 16.1, 3, 50) == [[], [], [0], [], [15, 30]]


def test_one_stamp_from_the_far_future_closes_nothing_even_if_redelivered():
    assert closed_by(1, 9000, 9000, 17, 9001) == [[], [], [], [0], []]


def test_a_lone_meter_crosses_a_gap_that_begins_with_a_stray_stamp():
    assert closed_by(1, 900_000, 3002, 3017) == [[], [], list(range(0, 3000, 15)), [3000]]


@pytest.mark.parametrize("key", ["energy_kwh", "total_kwh"])
def test_one_stamp_from_the_future_does_not_shift_a_meter_that_reports_the_next_morning(key):
    def morning(day):
        minutes = range(1440 * day + 15, 1440 * day + 1441, 15)
        points = [(minute, 0.25 if key == "energy_kwh" else minute / 60) for minute in minutes]
        return [one._replace(arrived_s=at(1440 * day + 1800) + n / 100) for n, one in enumerate(native(key, points))]

    stray = message("metercast/in/m", 1801, {"ts": at(1801 + 1440), key: 24})
    good = [*morning(0), *morning(1), *morning(2)]
    assert from_file([*good, stray], config_of()) == from_file(good, config_of())


def test_an_offset_ends_when_a_fast_clock_is_put_right_though_its_readings_come_late():
    decoder = Decoder(config_of())
    sent = [(0, 1440), (15, 1455), (30, 1470), (600, 45)]
    messages = [message("metercast/in/m", arrived, {"ts": at(stamp), "energy_kwh": 1}) for arrived, stamp in sent]
    readings = [decoder.decode(one)[0] for one in messages]
    assert [(one.time_s, one.sent_s) for one in readings] == [(at(15 * n), at(sent[n][1])) for n in range(4)]


@pytest.mark.parametrize(
    ("topic", "entry"),
    [
        ("metercast/in/m", {"id": "m"}),
        ("metercast/in/m", {"id": "{1}"}),
        ("p/m", {"id": "{1}", "channels": [{"topic": "p/+", "field": "power_w", "time_field": "ts"}]}),
    ],
)
def test_readings_that_are_steadily_late_are_shifted_with_a_warning_unless_stamps_are_trusted(topic, entry):
    messages = [message(topic, m + 120, {"ts": at(m), "power_w": 900 if m == 60 else 100}) for m in range(0, 121, 15)]
    for trusted, peak in ((False, 180), (True, 60)):
        notes, config = [], load_config(None, step="15m", meters=[entry | {"trust_stamps": trusted}])
        assert from_file(messages, config, notes)[peak] == (900, "measured")
        assert any("2 hours" in note and "trust_stamps" in note for note in notes) != trusted


@pytest.mark.parametrize(("time", "minute"), [("2026-03-02T11:00:00+01:00", 0), (TEN, 0), ("2026-03-02T10:00:00", 50)])
def test_tasmotas_time_is_used_only_if_it_says_its_zone(time, minute):
    decoder = Decoder(load_config(None, meters=[{"id": "m", "device": "tasmota", "topic": "p"}]))
    [reading] = decoder.decode(message("tele/p/SENSOR", 50, {"Time": time, "ENERGY": {"Power": 5}}))
    assert reading.time_s == at(minute)


def test_a_second_reading_confirms_a_long_jump():
    assert closed_by(1, 3000, 3002) == [[], [], list(range(0, 3000, 15))]
