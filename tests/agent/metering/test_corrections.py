"""Intervals that are sent again, and meters that report the next morning."""

import json
import random

import pytest
from metered import TEN, at, config_of, message, run_live, settled, watts

from metercast.agent.config import load_config
from metercast.agent.metering import Metering
from metercast.agent.metering.decoder import Decoder, Rejected
from metercast.connectors.domain.grid import Grid

DAY = 1440


def listed(topic, kind="interval", **more):
    return {"topic": topic, "field": "energy_kwh", "kind": kind, "time_field": "ts"} | more


class Site:
    """Times are in minutes after 10:00, and a slot is 15. Metering is saved and restored around every closing."""

    def __init__(self, *channels, **settings):
        self.config = config_of(*channels, **settings)
        self.decoder, self.metering = Decoder(self.config), Metering(self.config.grid, self.config.meters)
        self.now = 0

    def send(self, end, kwh, minutes=15, topic="metercast/in/m", **more):
        payload = {"ts": at(end), "energy_kwh": kwh, "seconds": 60 * minutes} | more
        self.now = max(self.now, end)
        return [self.metering.add(one) for one in self.decoder.decode(message(topic, self.now, payload))]

    def restart(self, change=lambda _: None, grid=None):
        state = json.loads(json.dumps(self.metering.snapshot(), allow_nan=False))
        change(state)
        self.metering = Metering(grid or self.config.grid, self.config.meters)
        self.metering.restore(state)

    def close(self, later=0):
        """{minute: kW} of the final loads in the next closing."""
        self.restart()
        start_s = max(self.config.grid.floor(at(self.now + later)) - 900, (self.metering.closed_s or 0) + 900)
        closing = self.metering.close(start_s)
        self.now = max(self.now, (start_s - TEN) // 60 + 15)
        assert not self.metering.failures
        self.restart()
        return {minute: load / 1000 for minute, (load, _) in settled([closing]).items()}

    @property
    def counts(self):
        return {reason: count for (_, reason), count in self.metering.rejections.items()}


def after_an_hour(minutes=15, leaving_out=(), **settings):
    """Of 1.2 kW."""
    site = Site(**settings)
    for end in range(minutes, 61, minutes):
        if end not in leaving_out:
            site.send(end, minutes / 50, minutes)
    site.close()
    return site


@pytest.mark.parametrize(
    ("minutes", "expected"),
    [(5, {45: 2.4}), (15, {45: 2.4}), (20, {30: 1.5, 45: 2.1}), (60, dict.fromkeys((0, 15, 30, 45), 1.5))],
)
def test_an_interval_sent_again_39_days_later_corrects_its_slots(minutes, expected):
    site = after_an_hour(minutes)
    site.close(later=39 * DAY)
    site.send(60, minutes / 50 + 0.3, minutes)
    assert (site.close(), site.close(), site.counts) == (expected, {}, {})


def test_a_redelivery_cannot_undo_a_correction():
    site = after_an_hour()
    for kwh, expected in [(0.3, {}), (0.5, {15: 2}), (0.3, {}), (0.7, {15: 2.8}), (0.5, {}), (0.3, {}), (0.7, {})]:
        site.send(30, kwh)
        assert site.close() == expected
    assert site.counts == {"duplicate": 5}


def test_revisions_order_the_versions_and_can_bring_back_a_value():
    site = after_an_hour()
    for kwh, revision, expected in [
        (0.5, 2, {15: 2}),
        (0.4, 1, {}),
        (0.6, None, {}),
        (0.3, 3, {15: 1.2}),
        (0.3, 5, {}),
    ]:
        site.send(30, kwh, revision=revision)
        assert site.close() == expected
    site.send(30, 0.9, revision=4)
    assert (site.close(), site.counts) == ({}, {"old_revision": 3})


@pytest.mark.parametrize("revision", ["first", -1, [[]], "nan"])
def test_a_revision_that_is_no_number_is_refused(revision):
    with pytest.raises(Rejected, match="revision must be a number"):
        Site().send(15, 1, revision=revision)


@pytest.mark.parametrize("channels", [(), (listed("metercast/in/m"),)], ids=["native", "of unstated length"])
@pytest.mark.parametrize("versions", [(0.5, 0.25), (0.25, 0.5), (0.25, 0.5, 0.25)])
def test_versions_within_one_closing_keep_their_order_of_arrival(versions, channels):
    site = Site(*channels)
    for end in (15, 30, 45):
        for kwh in versions:
            site.send(end, kwh)
    assert site.close() == dict.fromkeys((0, 15, 30), 4 * versions[1])


@pytest.mark.parametrize("missing", [(20,), (20, 25)], ids=["settled", "unknown"])
def test_a_missing_part_that_comes_after_its_slot_has_closed_completes_it(missing):
    site = after_an_hour(5, leaving_out=missing)
    for end in missing:
        site.send(end, 0.4, 5)
        loads = site.close()
    assert (loads, site.counts) == ({15: pytest.approx(1.2 * (1 + len(missing)))}, {})


def test_one_channel_of_a_sum_is_corrected():
    site = Site(listed("in"), listed("out", sign=-1))
    for end in (15, 30, 45):
        site.send(end, 1, topic="in")
        site.send(end, 0.25, topic="out")
    site.close()
    site.send(30, 0.5, topic="out")
    assert site.close() == {15: 2}


@pytest.mark.parametrize("minutes", [5, 15])
def test_a_refused_spike_can_be_corrected_and_a_spike_corrects_nothing(minutes):
    site = after_an_hour(minutes, leaving_out=[30])
    for kwh, expected in [(65535, {}), (65535, {}), (minutes / 50 + 0.3, {15: 2.4}), (65535, {}), (99999, {})]:
        site.send(30, kwh, minutes)
        assert site.close() == expected
    assert site.counts == {"spike": 2, "duplicate": 2}


@pytest.mark.parametrize("seed", range(10))
def test_versions_in_any_order_end_with_the_highest_revision(seed):
    rng, site, loads = random.Random(seed), Site(), {}
    versions = [(end, round(rng.random(), 3), revision) for end in range(5, 91, 5) for revision in (1, 2, 3)]
    for end, kwh, revision in rng.sample(versions * 2, 2 * len(versions)):
        site.send(end, kwh, 5, revision=revision)
        loads |= site.close() if rng.random() < 0.2 else {}
    last = [kwh for _, kwh, revision in versions if revision == 3]
    assert loads | site.close() == pytest.approx({5 * n: 4 * sum(last[n : n + 3]) for n in range(0, 18, 3)})


def as_the_first_release(state):
    for _, channel in state["meters"]["m"]["channels"].values():
        del channel["ledger"], channel["changed"], channel["inherited_s"]


def test_intervals_from_before_an_upgrade_are_corrected_once_their_whole_slot_is_sent_again():
    site = after_an_hour(5)
    site.restart(as_the_first_release)
    site.send(20, 0.4, 5)
    assert (site.close(), site.counts) == ({}, {"uncorrectable": 1})
    for end in (25, 30):
        site.send(end, 0.1, 5)
    assert site.close() == {15: 2.4}


def test_what_cannot_be_corrected_is_refused_by_name():
    other_length, irregular, other_step = after_an_hour(), Site(), after_an_hour()
    other_length.send(60, 2, 60)
    for end in (15.1, 30.1, 45.1):
        irregular.send(end, 1)
    irregular.close()
    irregular.send(30.1, 2)
    other_step.restart(grid=Grid(300))
    other_step.send(30, 2)
    mixed = Site(listed("in"), listed("car", "power", sign=-1))
    for end in (15, 30, 45):
        mixed.send(end, 1, topic="in")
        mixed.send(end, 100, topic="car")
    assert 15 in mixed.close()
    mixed.send(30, 2, topic="in")
    for site in (other_length, irregular, other_step, mixed):
        closing = site.metering.close(TEN + 7200)
        assert all(loads.start_s > at(15) for loads in closing.corrections)
        assert site.counts == {"uncorrectable": 1}
        assert "import --replace" in site.metering.take_warnings()[0][1]


def test_a_stamp_from_the_future_replaces_no_interval():
    site = after_an_hour()
    site.metering.add(*site.decoder.decode(message("metercast/in/m", 60, {"ts": at(DAY), "energy_kwh": 9})))
    assert (site.close(), site.counts) == ({}, {"uncorrectable": 1})


def test_a_correction_does_not_pass_for_a_fast_clock_being_put_right():
    decoder, sent = Decoder(config_of()), [(0, 60), (15, 75), (30, 90), (31, 60 - DAY), (45, 105)]
    messages = [message("metercast/in/m", arrived, {"ts": at(stamp), "energy_kwh": 1}) for arrived, stamp in sent]
    assert [decoder.decode(one)[0].time_s for one in messages] == [at(stamp - 60) for _, stamp in sent]


def test_older_corrections_are_refused_by_name_on_both_clocks_and_set_no_offset():
    wall, event = after_an_hour(), after_an_hour(clock="event")
    for site in (wall, event):
        site.close(later=41 * DAY)
    assert event.send(30, 1) == ["too_old"]
    for end in (15, 30, 45, 60):  # at the pace of a slow clock
        wall.close()
        with pytest.raises(Rejected, match=r"too_old: .*metercast import --replace"):
            wall.send(end, 1)
    start = wall.now
    wall.send(start + 15, 1)
    assert wall.close() == {start: 4}


def test_what_is_remembered_does_not_grow_beyond_the_reach_of_corrections():
    site, sizes = Site(), []
    for day in range(150):
        site.send(day * DAY, 1)
        site.close()
        sizes.append(len(json.dumps(site.metering.snapshot())))
    assert max(sizes) < 1.5 * sizes[45]


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize("every", [5, 15])
@pytest.mark.parametrize("key", ["energy_kwh", "total_kwh", "power_w"])
def test_a_meter_that_sends_yesterday_at_six_ends_with_measured_slots(key, every, order):
    loads = [400.0 * (1 + slot * 7 % 5) for slot in range(3 * 96)]
    config, messages, total_kwh = load_config(None, step="15m", meters=[{"id": "m", "trust_stamps": True}]), [], 50.0
    for day in range(3):
        payloads = [{"ts": at(0), key: total_kwh}] if key == "total_kwh" and not day else []
        for start in range(day * DAY, (day + 1) * DAY, every):
            total_kwh += (kwh := loads[start // 15] * every / 60_000)
            value = {"energy_kwh": kwh, "total_kwh": total_kwh, "power_w": loads[start // 15]}[key]
            payloads.append({"ts": at(start + every * (key != "power_w")), key: value, "seconds": 60 * every})
        messages += [
            message("metercast/in/m", (day + 1) * DAY + 360 + n / 600, one) for n, one in enumerate(payloads[::order])
        ]
    closings, metering = run_live(messages, config, more_slots=1)
    slots = settled(closings)
    assert slots.items() >= watts(*loads[:-1]).items()
    assert len(slots) <= len(loads)
    assert not metering.rejections


def test_a_late_batch_in_local_time_keeps_both_of_the_hours_that_occur_twice():
    decoder, first = Decoder(config_of(timezone="Europe/Berlin")), at("2026-10-24T23:00Z")
    payloads = [{"ts": f"2026-10-25T0{hour}:00", "energy_kwh": kwh} for kwh, hour in enumerate((1, 2, 2, 3))]
    readings = [decoder.decode(message("metercast/in/m", "2026-10-26T05:00Z", one))[0] for one in payloads]
    assert [one.time_s - first for one in readings] == [0, 3600, 7200, 10800]
