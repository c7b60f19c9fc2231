"""The event clock among several meters. Times are hours after 10:00."""

import orjson
import pytest
from metered import TEN

from metercast.agent.metering import EventClock
from metercast.connectors.domain.grid import Grid
from metercast.connectors.domain.readings import Reading

YEARS = 5 * 8760


class Site:
    """Every run is made twice, once with a restart before each reading, and both must agree."""

    def __init__(self, sent, snapshot=None):
        outcomes = [self._run(sent, snapshot, restarts) for restarts in (False, True)]
        assert outcomes[0] == outcomes[1]
        self.passed, self.aside, self.times, self.largest = outcomes[0]
        self.now = self.times[-1]

    @staticmethod
    def _run(sent, snapshot, restarts):
        passed, aside, times, largest = [], [], [], 0

        def start(snapshot):
            clock = EventClock(Grid(3600), 60, lambda one, _: aside.append((one.meter, one.value)))
            if snapshot:
                clock.restore(snapshot)
            return clock

        clock = start(snapshot)
        for meter, hour in sent:
            for reading in clock.admit(Reading(meter, "p", "power", TEN + 3600 * hour, hour)):
                clock.advance(reading)
                passed.append((reading.meter, reading.value))
            times.append((clock.now_s - TEN) / 3600)
            stored = orjson.dumps(clock.snapshot())
            largest = max(largest, len(stored))
            clock = start(orjson.loads(stored)) if restarts else clock
        return passed, aside, times, largest


def rounds(meters, first, last, each_hour=1):
    return [(meter, tick / each_hour) for tick in range(first * each_hour, last * each_hour + 1) for meter in meters]


@pytest.mark.parametrize("meters", ["sa", "sab", "ab", "a"])
@pytest.mark.parametrize(("lead", "count"), [(YEARS, 2), (YEARS, 40), (12, 1), (4, 10)])
def test_a_stray_meter_is_set_aside_and_is_normal_once_it_is_right(meters, lead, count):
    before, strays = rounds(meters, 0, 3), [("s", 3 + lead + n) for n in range(count)]
    after = [*rounds(meters.replace("s", ""), 4, 4), *rounds(sorted({*meters, "s"}), 5, 20)]
    site = Site([*before, *strays, *after])
    assert (site.passed, site.aside, site.now) == (before + after, strays, 20)


def test_a_fast_meter_in_the_wrong_zone_neither_steers_nor_is_stored():
    sent = rounds("sab", 0, 2, 4)
    for minute in range(121, 300):
        sent += [("s", minute / 60 + 1), *((meter, minute / 60) for meter in "ab" if not minute % 15)]
    site = Site([*sent, ("a", 5), ("b", 5)])
    assert (site.now, max(hour for meter, hour in site.passed if meter == "s")) == (5, 2)


@pytest.mark.parametrize("lead", [YEARS, 12])
def test_the_very_first_meter_may_be_the_stray_one(lead):
    site = Site([(meter, hour + lead * (meter == "s")) for meter, hour in rounds("sab", 0, 6)])
    assert (site.now, site.aside) == (6, [("s", hour + lead) for hour in range(1, 7)])


@pytest.mark.parametrize("count", [1, 2, 3, 200])
def test_a_site_crosses_a_gap_together_with_a_small_state(count):
    meters = [f"tower/flat-{n}" for n in range(count)]
    sent = rounds(meters, 0, 2) + rounds(meters, YEARS, YEARS + 2)
    site = Site(sent)
    assert (sorted(site.passed), site.now) == (sorted(sent), YEARS + 2)
    assert site.largest < 5000


@pytest.mark.parametrize(("count", "each_hour"), [(2, 1), (5, 60), (100, 1)])
def test_the_clock_goes_on_and_loses_nothing_when_most_fall_silent(count, each_hour):
    meters = [f"m{n}" for n in range(count)]
    sent = rounds(meters, 0, 2, each_hour) + rounds(meters[-1:], 2, 6, each_hour)[1:]
    site = Site(sent)
    assert (sorted(site.passed), site.now) == (sorted(sent), 6)


def test_a_new_meter_takes_over_after_a_gap_when_all_others_have_ended():
    sent = rounds("abc", 0, 3) + rounds("n", YEARS, YEARS + 50)
    assert Site(sent).passed == sent


def test_meters_that_report_a_day_late_hold_nobody_up():
    sent = []
    for hour in range(80):
        sent += [("a", hour), *(rounds("xyz", hour - 30, hour - 7) if hour % 24 == 6 else ())]
    site = Site(sent)
    assert (site.passed, site.now) == (sent, 79)


@pytest.mark.parametrize("hours", [[3], [-YEARS], [15], [YEARS, YEARS + 1], [3, YEARS]])
def test_a_flood_of_new_ids_neither_steers_nor_stalls(hours):
    flood = [(f"junk{n}", hour) for hour in hours for n in range(100)]
    site = Site([*rounds("ab", 0, 3), *flood, *rounds("ab", 4, 6)])
    assert site.times[-7:] == [3, 4, 4, 5, 5, 6, 6]
    assert site.largest < 5000


def test_the_first_releases_state_is_taken_up():
    snapshot = {"now_s": TEN, "open_s": TEN, "jump": ["s", TEN + 1e8]}
    site = Site([*rounds("ab", 1, 1), ("s", YEARS), ("s", YEARS + 1), *rounds("ab", 2, 3)], snapshot)
    assert (site.now, len(site.aside)) == (3, 2)
