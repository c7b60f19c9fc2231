"""Rejections and warnings are stored by meter, once each."""

import shutil
import time
from contextlib import closing

import pytest
from agents import HOUR, T0, delivered, query
from imports import Site

from metercast.connectors.domain.grid import iso
from metercast.connectors.store.faults import MOST_STRANGERS, WARNINGS_A_METER, Faults
from metercast.connectors.store.folder import Database
from metercast.connectors.store.reader import Reader


def send(core, hours):
    """Each hour has a duplicate. From hour 3 on, the meter is stuck."""
    for hour in hours:
        reading = {"ts": T0 + hour * HOUR, "energy_kwh": min(hour, 3)}
        core.accept([delivered("metercast/in/m", reading)] * 2, lambda: None)


def faults(site):
    return [query(site.state, f"SELECT * FROM {view}") for view in ("meter_rejections", "meter_warnings")]


def test_rejections_of_the_decoder_and_of_metering_are_read_by_meter_with_their_last_time(tmp_path):
    site = Site(tmp_path, model="persistence")
    with site.agent() as (core, _):
        send(core, range(1, 3))
        core.accept([delivered(f"metercast/in/{meter}", b"{") for meter in ("m", "m", "new", "a//b")], lambda: None)
        send(core, range(3, 31))
        core.keep_house(time.monotonic() + 11)
        with closing(Reader(site.state)) as reader:
            counts = {(meter, reason): times for meter, reason, times, _ in reader.rejections()}
            (warning,) = reader.warnings("m")
            assert reader.rejections("new") == [("new", "malformed", 1, T0 + 2 * HOUR)]
    assert counts.pop(("m", "duplicate")) in (29, 30)  # the last one may still be waiting for its slot to close
    assert counts == {("m", "dead"): 1, ("m", "malformed"): 2, ("new", "malformed"): 1, ("", "bad_id"): 1}
    assert "dead sensor" in warning.text
    assert ("m", "malformed", 2, iso(T0 + 2 * HOUR)) in faults(site)[0]


@pytest.mark.parametrize("lose_checkpoints", [False, True])
def test_crashes_neither_double_nor_lose_what_metering_found(tmp_path, lose_checkpoints):
    steady, crashing = (Site(tmp_path / name, model="persistence") for name in ("steady", "crashing"))
    with steady.agent() as (core, _):
        send(core, range(1, 34))
        core.finish()
    for first in range(1, 34, 11):
        with crashing.agent() as (core, _):
            send(core, range(first, first + 8))
            core.keep_house(time.monotonic() + 11)
            send(core, range(first + 8, first + 11))
    if lose_checkpoints:
        shutil.rmtree(crashing.state / "checkpoints")
    with crashing.agent() as (core, _):
        core.finish()
    (rejections, warnings), expected = faults(crashing), faults(steady)
    assert [row[:3] for row in rejections] == [row[:3] for row in expected[0]] != []
    assert warnings == [("m", expected[1][0][1], iso(T0 + 30 * HOUR))]


def test_invented_ids_and_warnings_stay_bounded_and_spare_real_meters(tmp_path):
    with closing(Database(tmp_path)) as database:
        with database.connection() as sql:
            sql.execute("INSERT INTO meters (name) VALUES ('real')")
        stored = Faults(database)
        stored.add_rejections({("real", "spike"): (1, 0.0)})
        stored.add_rejections({(f"id-{n}", "malformed"): (2, float(n)) for n in range(MOST_STRANGERS + 50)})
        stored.add_warnings([("real", f"warning {n}") for n in range(20)], 0.0)
    with closing(Reader(tmp_path)) as reader:
        assert len(reader.rejections()) == MOST_STRANGERS + 2
        assert reader.rejections("") == [("", "malformed", 100, 49)]
        assert reader.rejections("real") == [("real", "spike", 1, 0)]
        assert [w.text for w in reader.warnings()] == [f"warning {n}" for n in range(20 - WARNINGS_A_METER, 20)]
