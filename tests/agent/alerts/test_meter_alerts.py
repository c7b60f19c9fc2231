"""Alerts on meters that do not report as they should, on limits and on forecasts."""

import itertools
from types import SimpleNamespace

import numpy as np
from agents import HOUR, T0
from alerted import DAY, alerts_in, config_in, core_of, interval, live, pass_hours, timeline
from batches import make_forecasts
from hypothesis import given, settings
from hypothesis import strategies as st

from metercast.agent.alerts import loads
from metercast.agent.alerts.forecasting import poor_forecast
from metercast.agent.alerts.hysteresis import PATIENCE, Sign, settle
from metercast.agent.alerts.limit import limit
from metercast.agent.alerts.together import together
from metercast.agent.service.alerting import Servers
from metercast.agent.service.folders import open_store
from metercast.agent.service.renaming import forget, rename
from metercast.connectors.domain.grid import Grid, iso
from metercast.connectors.domain.totals import with_totals
from metercast.connectors.store.moving import copy_rows

FLATS = [f"tower/flat-{number}" for number in range(12)]


def test_silence_delays_and_bad_messages_each_have_their_alert(tmp_path):
    config = config_in(tmp_path, meters=[{"id": "ghost"}, {"id": "tower"}], alerts={"mute": {"silent": ["van*"]}})

    def messages_of(hour):
        messages = [interval(name, hour) for name in ("sound", "garbled", "hiccup")]
        messages += [interval(name, hour) for name in ("dead", "van/1") if not 4 <= hour < 12]
        messages += [interval(flat, hour) for n, flat in enumerate(FLATS) if not 6 + n % 2 <= hour < 14 + n // 11 * 5]
        messages += [interval("ghost", hour)] * (hour >= 9)
        messages += [("metercast/in/garbled", b'{"energy_kwh": "x", "ts": 1}')] * (2 <= hour < 10)
        messages += [("metercast/in/hiccup", b"{")] * 5 * (hour == 3)
        # One falls four hours behind and catches up, and one has always been so late.
        hours = [hour] if hour < 14 or hour > 26 else range(22, 27) if hour == 26 else [hour - 4] * (hour >= 18)
        return [*messages, *(interval("lagging", one) for one in hours), interval("always late", hour - 4)]

    live(config, range(8), messages_of)
    live(config, range(8, 34), messages_of)
    assert timeline(config) == [
        ("ghost", "never_heard", 1, 4, 10),
        ("dead", "silent", 4, 7, 14),
        ("garbled", "unreadable", 2, 7, 22),
        ("tower", "silent", 7, 9, 16),
        ("tower/flat-11", "silent", 7, 15, 21),
        ("lagging", "silent", 14, 17, 21),
        ("lagging", "late", 16, 23, 32),
    ]
    assert alerts_in(config)[3].text.startswith("12 meters have given no load since about Mon 2 Mar 07:00: 'tower/")


def test_a_broker_outage_is_one_alert_and_only_a_meter_that_stays_away_gets_its_own(tmp_path):
    config, meters = config_in(tmp_path), ["a", "b", "broken"]
    output = SimpleNamespace(sink=SimpleNamespace(name="influxdb"), status=SimpleNamespace(problem=None, is_tried=True))
    with core_of(config) as core:
        store, servers = core._store, Servers(core._store, None, -9)
        for hour in range(14):
            problem = "cannot connect" if 2 <= hour < 9 else None
            for second in (0, 5, 40, 700):
                servers.advance(config, store, problem, [output], T0 + hour * HOUR + second, hour * HOUR + second)
            heard = [] if problem else meters[: 3 if hour < 2 else 2]
            pass_hours(core, [hour], lambda hour, heard=heard: [interval(name, hour) for name in heard])
    assert timeline(config) == [("", "broker_down", 2, 2, 9), ("broken", "silent", 2, 12, None)]


def test_the_time_in_which_the_agent_was_stopped_makes_no_meter_silent(tmp_path):
    config = config_in(tmp_path)
    live(config, range(2), lambda hour: [interval("m", hour)])
    with core_of(config) as core:
        servers = Servers(core._store, core.last_entry_s, 0)
        servers.advance(config, core._store, "it has not answered", [], T0 + 9 * HOUR + 60, 0)
        core.close_until(T0 + 9 * HOUR + 61)
        servers.advance(config, core._store, None, [], T0 + 9 * HOUR + 65, 5)
        pass_hours(core, range(9, 12), lambda hour: [interval("m", hour)])
    assert timeline(config) == []


def test_an_output_that_fails_keeps_its_alert_through_a_restart_until_it_has_been_tried(tmp_path):
    config, status = config_in(tmp_path), SimpleNamespace()
    outputs = [SimpleNamespace(sink=SimpleNamespace(name="influxdb"), status=status)]
    for seconds, problem, is_tried in [
        ((0, 20), "down", True),
        ((100, 120), "down", True),
        ((200, 240), "down", True),
        ((300, 340), None, False),
        ((400, 405, 410), None, True),
    ]:
        status.problem, status.is_tried = problem, is_tried
        with core_of(config) as core:
            servers = Servers(core._store, None, -9)
            for second in seconds:
                servers.advance(config, core._store, None, outputs, T0 + second, second)
    assert [alert[1:6] for alert in alerts_in(config)] == [("output_failing", "influxdb", T0 + 200, T0 + 240, T0 + 410)]


def test_a_failing_expert_and_a_failing_check_are_alerts_and_forecasts_go_on(tmp_path, monkeypatch):
    config = config_in(tmp_path, model="own_experts:Broken")
    with monkeypatch.context() as patch:
        patch.setattr(loads, "load_signs", lambda *_: 1 / 0)
        live(config, range(3), lambda hour: [interval("m", hour)])
    live(config, range(3, 6), lambda hour: [interval("m", hour)])
    alerts = {alert.subject: alert for alert in alerts_in(config)}
    assert {alert.kind for alert in alerts.values()} == {"expert_failing"}
    assert "ZeroDivisionError" in alerts["stuck alerts"].text and alerts["stuck alerts"].closed_s == T0 + 5 * HOUR
    (expert,) = (alert for alert in alerts.values() if alert.closed_s is None)
    assert "RuntimeError: always" in expert.text and expert.opened_s == T0 + 2 * HOUR


def test_alerts_follow_a_meter_that_is_renamed_or_moved_and_close_when_it_is_forgotten(tmp_path):
    config, shard = config_in(tmp_path / "one"), config_in(tmp_path / "other")
    live(
        config, range(6), lambda hour: [interval(name, hour) for name in ("sound", "old", "gone")[: 3 - 2 * (hour > 0)]]
    )
    rename(config, "old", "new", merge=False, is_default=False)
    forget(config, ["gone"], is_default=False)
    live(config, range(6, 8), lambda hour: [interval("sound", hour)])
    assert timeline(config) == [("gone", "silent", 1, 4, 6), ("new", "silent", 1, 4, None), ("old", "silent", 1, 4, 6)]
    store = open_store(shard, None)
    copy_rows(store.database, config.state_dir, "new".__eq__, bool)
    store.close()
    assert timeline(shard) == [("new", "silent", 1, 4, None)]


def test_a_limit_that_the_load_keeps_passing_has_one_alert(tmp_path):
    config = config_in(tmp_path, limit_kw={"m": 8}, horizon="2h")
    live(config, range(16), lambda hour: [interval(name, hour, 10 if 4 <= hour < 9 else 1) for name in ("m", "free")])
    assert timeline(config) == [("m", "limit", 5, 5, 11)]
    assert "its limit of 8 kW" in alerts_in(config)[0].text


def test_a_limit_is_seen_in_the_day_that_the_horizon_cuts_and_takes_less_to_stay_open():
    kw = np.ones((3, 24, 8), np.float32)
    kw[:, 20] = 10 + np.array([0, -1.645, -1.282, -0.674, 0, 0.674, 1.282, 1.645])  # tomorrow at 08:00
    forecasts = make_forecasts(["likely", "close", "safe"], start_s=T0 + 12 * HOUR)
    traits = {"limit_kw": np.array([9.476, 10.253, 11.3])}  # a normal distribution passes them in 70, 40 and 10%
    forecasts = with_totals(type(forecasts)(**vars(forecasts) | {"kw": kw, "traits": traits}), Grid(HOUR))
    (sign,) = limit(forecasts, Grid(HOUR), {})
    assert sign.meter == "likely" and "about 70%" in sign.text and "Tue 3 Mar 08:00, at about 10 kW" in sign.text
    assert [one.meter for one in limit(forecasts, Grid(HOUR), dict.fromkeys(forecasts.meters))] == ["likely", "close"]


def test_a_forecast_must_be_clearly_worse_than_the_naive_one_for_a_day():
    names, cases, opened = ["worse", "level", "tiny", "new"], {}, []
    for hour, worse in enumerate([1.5] * 30 + [1.1] * 10 + [0.9] * 10):
        reasons = {"rmse": np.array([worse, 1.1, 0.001, 2]), "rmse_persistence": np.array([1, 1, 0, 1])}
        forecasts = SimpleNamespace(meters=names, reasons=reasons, kw=np.ones((4, 1, 8)), start_s=hour * HOUR)
        changed, ended = settle("poor_forecast", cases, poor_forecast(forecasts, np.arange(4) < 3, cases), hour * HOUR)
        cases = {name: case for name, case in cases.items() if case not in ended} | {one.meter: one for one in changed}
        opened += [(hour, name) for name, case in cases.items() if case.opened_s is not None]
    assert opened == [(hour, "worse") for hour in range(DAY, 46)]


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.booleans(), max_size=40))
def test_an_alert_opens_only_after_its_wait_and_closes_only_after_a_whole_lull(seen):
    patience, cases, tick_s = PATIENCE["broker_down"], {}, 5
    for tick, is_seen in enumerate(seen):
        changed, ended = settle("broker_down", cases, [Sign("", tick * tick_s, "down")] * is_seen, tick * tick_s)
        lull = len(list(itertools.takewhile(lambda one: not one, seen[tick::-1])))
        assert bool(ended) == (bool(cases) and (lull - 1) * tick_s >= patience.close_s)
        cases = {} if ended else cases | {case.meter: case for case in changed}
        if is_seen:
            assert (cases[""].opened_s is not None) == (tick * tick_s - cases[""].start_s >= patience.open_s)


def test_meters_that_fail_together_are_named_by_their_smallest_group():
    fleet = [f"site-{site}/floor-{floor}/{n}" for site in range(100) for floor in range(4) for n in range(25)]
    assert [(group, len(meters)) for group, meters in together(fleet, fleet, [])] == [("", 10_000)]
    failing = [*fleet[:90], *fleet[200:225], *fleet[1000::1000]]
    assert [(group, len(meters)) for group, meters in together(failing, fleet, [])] == [
        ("site-0", 90),
        ("site-2/floor-0", 25),
    ]
    assert [len(meters) for _, meters in together(fleet[::5], fleet, [""])] == [2000]


def test_an_ignore_mends_neither_a_stuck_meter_nor_a_late_one(tmp_path):
    config, start = config_in(tmp_path, alerts={"mute": {"poor_forecast": ["*"]}}), 2 * DAY

    def messages_of(hour):
        hours = range(start + 1) if hour == start else [hour]
        messages = [interval("site/stuck", one, 1 + min(one, start - 8) % 5) for one in hours]
        messages += [interval("site/late", hour - 4 * (hour >= start + 14))] * (not start + 14 <= hour < start + 18)
        span = {"start": iso(T0 + (start + 26) * HOUR), "end": iso(T0 + (start + 29) * HOUR)}
        return messages + [("metercast/event/site", {"kind": "ignore", **span})] * (hour == start + 25)

    live(config, range(start, start + 35), messages_of)
    assert {(meter, kind, closed) for meter, kind, _, _, closed in timeline(config) if kind != "silent"} == {
        ("site/stuck", "stuck", None),
        ("site/late", "late", None),
    }
