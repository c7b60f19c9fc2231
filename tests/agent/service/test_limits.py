"""What is past a limit is refused, counted and logged sparingly, and costs the other messages nothing."""

import time
from contextlib import closing

import pytest
from agents import HOUR, T0, delivered, query

from metercast.agent.config import load_config
from metercast.agent.service.core import Core
from metercast.agent.service.folders import open_store

READING = {"ts": T0, "power_w": 1000}


@pytest.fixture
def core(tmp_path):
    config = load_config(None, state_dir=tmp_path, clock="event", model="persistence", limits={"meters": 2})
    with closing(open_store(config, [])) as store:
        yield Core(config, store)


def nested(depth):
    return b'{"ts": %d, "power_w": 1000, "x": %s%s}' % (T0, b"[" * (depth - 1), b"]" * (depth - 1))


@pytest.mark.parametrize(
    ("within", "past", "reason"),
    [
        (("a", nested(2).ljust(262_144)), ("b", nested(2).ljust(262_145)), "too_big"),
        (("a", nested(16)), ("b", nested(17)), "too_deep"),
        (("a", nested(16)), ("b", nested(100_000)), "too_deep"),
        (("a" * 200, READING), ("b" * 201, READING), "bad_id"),
        (("a" * 200, READING), ("b" * 65_000, READING), "bad_id"),
        (("a/" * 7 + "a", READING), ("b/" * 8 + "b", READING), "bad_id"),
    ],
    ids=["size", "nesting", "extreme nesting", "id length", "extreme id length", "id depth"],
)
def test_a_limit_admits_its_value_and_refuses_more(core, tmp_path, caplog, within, past, reason):
    acknowledged = []
    group = [delivered(f"metercast/in/{meter}", payload) for meter, payload in [past] * 50 + [within]]
    core.accept(group, lambda: acknowledged.append(True))
    core.finish()
    assert acknowledged
    assert core.memory.metering.meters == [within[0]]
    assert query(tmp_path, "SELECT reason, count FROM meter_rejections") == [(reason, 50)]
    assert caplog.text.count(f"({reason})") == 1
    assert len(caplog.text) < 1000


def test_a_flood_of_new_meters_is_counted_and_spares_those_that_are_known(core, tmp_path, caplog):
    for number in range(500):
        core.accept([delivered(f"metercast/in/m{number}", READING)], lambda: None)
        core.keep_house(0)
    later = [delivered("metercast/in/m0", READING | {"ts": T0 + s}) for s in range(600, HOUR + 601, 600)]
    core.accept(later, lambda: None)
    core.finish()
    assert query(tmp_path, "SELECT * FROM meter_rejections")[0][:3] == ("", "too_many_meters", 498)
    assert query(tmp_path, "SELECT round(kw, 6) FROM load WHERE meter = 'm0'") == [(1,)]
    assert caplog.text.count("raise limits.meters") == 30


def test_the_log_takes_thirty_lines_at_once_and_then_one_a_minute(core, caplog, monkeypatch):
    start_s = time.monotonic()
    for second in range(610):
        monkeypatch.setattr(time, "monotonic", lambda second=second: start_s + second)
        core.accept([delivered(f"metercast/in/m{second}", b"{")], lambda: None)
    assert caplog.text.count("rejected a message") == 30 + 10
    assert "(and 59 more, not logged)" in caplog.text
