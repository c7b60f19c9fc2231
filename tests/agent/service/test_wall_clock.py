"""The core on a simulated host, whose clock and connection the tests control."""

from contextlib import closing, contextmanager

import pytest
from agents import HOUR, T0, delivered, query, results

from metercast.agent.config import load_config
from metercast.agent.service.core import Core
from metercast.agent.service.folders import open_store
from metercast.agent.service.wall_clock import WallClock
from metercast.connectors.domain.grid import iso

DAY = 24 * HOUR


def counter(time_s, stamped=True):
    """A steady 2 kW."""
    return {"total_kwh": 100 + 2 * (time_s - T0) / HOUR} | ({"ts": time_s} if stamped else {})


class Host:
    online = caught_up = True

    def __init__(self, core, store, true_s):
        self.core, self.store, self.true_s, self.error_s = core, store, true_s, 0
        self._clock = WallClock(core)

    def acknowledge(self):
        pass

    def start_over(self):
        pass

    def receive(self, payloads):
        now_s = self.true_s + self.error_s
        group = [delivered("metercast/in/m", payload, now_s) for payload in payloads]
        self._clock.advance(group, self, now_s, self.true_s)

    def live(self, seconds, stamped=True):
        for _ in range(seconds // 100):
            self.receive([counter(self.true_s, stamped)] if self.online else [])
            self.true_s += 100

    def drain(self, since_s, stamped=True):
        self.caught_up = False
        backlog = [counter(time_s, stamped) for time_s in range(since_s, self.true_s, 100)]
        for first in range(0, len(backlog), 20):
            self.receive(backlog[first : first + 20])
        self.caught_up = True


@contextmanager
def booted(folder, true_s):
    config = load_config(None, state_dir=folder, model="persistence", horizon="2h")
    with closing(open_store(config, [])) as store:
        yield Host(Core(config, store), store, true_s)


def loads(folder):
    return query(folder, "SELECT time, round(kw, 6), quality FROM load")


def steady(hours):
    return [(iso(T0 + hour * HOUR), 2, "measured") for hour in hours]


def test_a_slot_closes_when_its_grace_is_over(tmp_path):
    with booted(tmp_path, T0) as host:
        host.live(HOUR + 100)
        host.true_s = T0 + HOUR + 59
        host.receive([])
        assert loads(tmp_path) == []
        host.true_s += 1
        host.receive([])
        assert loads(tmp_path) == steady([0])


def test_days_off_with_a_queued_backlog_give_the_results_of_staying_on(tmp_path):
    with booted(tmp_path / "on", T0) as host:
        host.live(3 * DAY + 3 * HOUR)
    with booted(tmp_path / "off", T0) as host:
        host.live(2 * HOUR)
    with booted(tmp_path / "off", T0 + 3 * DAY) as host:
        host.drain(T0 + 2 * HOUR)
        host.live(3 * HOUR)
    assert loads(tmp_path / "off") == steady(range(74))
    assert results(tmp_path / "off") == results(tmp_path / "on")


def test_a_backlog_without_stamps_makes_no_spike_and_loses_no_energy(tmp_path):
    with booted(tmp_path, T0) as host:
        host.live(2 * HOUR, stamped=False)
    with booted(tmp_path, T0 + 8 * HOUR) as host:
        host.drain(T0 + 2 * HOUR, stamped=False)
        host.live(3 * HOUR, stamped=False)
    assert [kw for _, kw, _ in loads(tmp_path)] == [2] * 10
    assert loads(tmp_path)[4][2] == "estimated"
    assert query(tmp_path, "SELECT meter, count FROM meter_rejections WHERE reason = 'unknown_age'") == [("m", 216)]


def test_a_shift_is_among_the_meters_warnings_and_the_journal_has_the_stamp_as_sent(tmp_path, caplog):
    with booted(tmp_path, T0) as host:
        for host.true_s in range(T0, T0 + HOUR, 300):
            host.receive([counter(host.true_s - 2 * HOUR)])
        host.core.finish()
        *_, last = host.store.journal.after(0)
    assert [(one.time_s, one.sent_s) for one in last.readings] == [(host.true_s, host.true_s - 2 * HOUR)]
    [(meter, warning, _)] = query(tmp_path, "SELECT * FROM meter_warnings")
    assert "trust_stamps = true" in warning
    assert f"meter {meter!r}: {warning}" in caplog.text


def test_closings_wait_an_hour_for_an_absent_broker_and_then_go_on(tmp_path):
    with booted(tmp_path, T0) as host:
        host.live(HOUR + 1800)
        host.online = host.caught_up = False
        host.live(HOUR - 100)
        assert host.core.open_s == T0 + HOUR
        host.live(2 * HOUR)
        assert host.core.open_s == T0 + 4 * HOUR


@pytest.mark.parametrize("error_s", [-T0, -30 * DAY, -2 * HOUR])
def test_a_boot_with_the_clock_behind_loses_no_stamped_reading(tmp_path, error_s, caplog):
    with booted(tmp_path, T0) as host:
        host.live(3 * HOUR + 1800)
    with booted(tmp_path, host.true_s) as host:
        host.error_s = error_s
        host.live(HOUR)
        host.error_s = 0
        host.live(2 * HOUR)
    assert loads(tmp_path) == steady(range(6))
    assert "check NTP" in caplog.text


def test_a_clock_that_leaps_years_ahead_and_back_costs_neither_history_nor_future(tmp_path):
    with booted(tmp_path, T0) as host:
        host.live(12 * HOUR + 1800)
        host.error_s = 10 * 365 * DAY
        host.live(2 * HOUR)
        host.error_s = 0
        host.live(2 * HOUR)
    with booted(tmp_path, host.true_s) as host:
        host.live(2 * HOUR)
    assert loads(tmp_path)[:12] == steady(range(12))
    assert loads(tmp_path)[-3:] == steady(range(15, 18))
    assert query(tmp_path, "SELECT max(issued) FROM load_model") == [(iso(T0 + 18 * HOUR),)]
