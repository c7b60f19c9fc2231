"""Simulated faults in simulated loads."""

import shutil

import numpy as np
import pytest
from agents import HOUR, T0
from alerted import DAY, alerts_in, config_in, core_of, interval, live, office_kw, pass_hours, timeline
from hypothesis import given, settings
from hypothesis import strategies as st

from metercast.agent.alerts.hours import aligned, hours_of, quantiles
from metercast.agent.alerts.hysteresis import settle
from metercast.agent.alerts.loads import KINDS, load_signs
from metercast.agent.engine.engine import Engine
from metercast.connectors.domain.grid import Grid, iso
from metercast.connectors.domain.slots import Quality, SlotLoads
from metercast.connectors.domain.told import Event

FRIDAY, SATURDAY, SUNDAY, MONDAY = (DAY * day for day in (11, 12, 13, 14))
KILLED_AT, END = SUNDAY + 2, MONDAY + 10
NAMES = ("sound", "plant", "late plant", "excused", "base", "stuck", "counter", "low", "spike")
KW = {name: office_kw(END, seed) for seed, name in enumerate(NAMES)}
for name in ("plant", "late plant", "excused"):
    KW[name][FRIDAY + 18 : SUNDAY + 12] += 20
KW["base"][FRIDAY - DAY :] += 5
KW["stuck"][SATURDAY : SUNDAY + 6] = 12.5
KW["counter"][SATURDAY + 12 :] = 0
KW["low"][SATURDAY : SATURDAY + 10] *= 0.2
KW["spike"][SATURDAY : SATURDAY + 3] *= 8


def messages_of(hour):
    """The first hour brings all the history."""
    hours = range(hour + 1) if hour == FRIDAY + 12 else [hour]
    messages = [
        interval(name, h, KW[name][h]) for name in NAMES if name not in ("late plant", "counter") for h in hours
    ]
    for h in hours:
        messages.append(
            ("metercast/in/counter", {"ts": T0 + (h + 1) * HOUR, "total_kwh": KW["counter"][: h + 1].sum()})
        )
    batch = range(hour - 29, hour - 5) if hour % DAY == 5 else range(FRIDAY) if hour == FRIDAY + 12 else ()
    messages += [interval("late plant", h, KW["late plant"][h]) for h in batch]
    if hour == FRIDAY + 17:
        span = {"start": iso(T0 + (FRIDAY + 18) * HOUR), "end": iso(T0 + MONDAY * HOUR)}
        messages.append(("metercast/event/excused", {"kind": "ignore", **span}))
    return messages


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """One that is never interrupted, and a copy of its state as a kill would have left it."""
    alike = {"meters": [{"id": "counter", "trust_stamps": True}], "alerts": {"mute": {"poor_forecast": ["*"]}}}
    whole, killed = (config_in(tmp_path_factory.mktemp("alerts") / "state", **alike) for _ in range(2))
    with core_of(whole) as core:
        pass_hours(core, range(FRIDAY + 12, SATURDAY + 4), messages_of)
        core.checkpoint()
        pass_hours(core, range(SATURDAY + 4, KILLED_AT), messages_of)
        shutil.copytree(whole.state_dir, killed.state_dir)
        pass_hours(core, range(KILLED_AT, END), messages_of)
    return whole, killed


def test_each_fault_gives_its_alert_once_and_in_time(runs):
    assert timeline(runs[0]) == [
        ("base", "unusual_load", FRIDAY - 11, FRIDAY + 13, None),
        ("plant", "unusual_load", FRIDAY + 18, SATURDAY, SUNDAY + 15),
        ("base", "base_load", FRIDAY - DAY, SATURDAY + 5, None),
        ("late plant", "unusual_load", FRIDAY + 18, SATURDAY + 6, MONDAY + 6),
        ("low", "unusual_load", SATURDAY, SATURDAY + 6, SATURDAY + 13),
        ("stuck", "stuck", SATURDAY, SATURDAY + 6, SUNDAY + 8),
        ("counter", "stuck", SATURDAY + 12, SATURDAY + 18, None),
    ]
    texts = {alert.meter: alert.text for alert in alerts_in(runs[0])}
    assert texts["stuck"] == "It has shown exactly 12.5 kW since Sat 14 Mar 00:00, though its load usually varies."
    assert texts["plant"].startswith("Its load has been far above its band since Fri 13 Mar 18:00: 30")


def test_a_kill_neither_loses_nor_repeats_an_alert(runs):
    whole, killed = runs
    live(killed, range(KILLED_AT, END), messages_of)
    assert alerts_in(killed) == alerts_in(whole)


def watch(kw, hours, issued=lambda *_: None):
    """The kind of each alert on one meter's loads from a Monday, and the hours of its opening and closing."""
    hour = np.arange(-30 * DAY, len(kw))
    padded, is_off, clock = np.append([np.nan] * 30 * DAY, kw), hour // DAY % 7 >= 5, (hour % DAY).astype(np.int8)
    cases, over, found = {kind: {} for kind in KINDS}, {}, []
    for now in hours:
        window, now_s = slice(now, now + 30 * DAY), now * HOUR
        own = padded[None, window].astype(np.float32)
        block = aligned(["m"], own, None, is_off[window], clock[window], now_s, np.zeros(1, bool), Grid(HOUR))
        for kind, signs in load_signs([block], cases, over, issued).items():
            changed, ended = settle(kind, cases[kind], signs, now_s)
            for case in ended:
                next(one for one in found if one == [kind, case.opened_s // HOUR, None])[2] = now
                over.setdefault("m", []).append((cases[kind].pop("m").start_s, now_s))
            cases[kind] |= {case.meter: case for case in changed}
            found += [[kind, now, None] for case in changed if case.opened_s == now_s]
    return found


def test_a_load_that_the_forecast_foresaw_is_no_surprise():
    kw = office_kw(SUNDAY)
    kw[SATURDAY:] += 20
    foreseen = np.array([0, -3, -2, -1, 0, 1, 2, 3]) + kw[:, None]
    assert watch(kw, [SUNDAY]) == [["unusual_load", SUNDAY, None]]
    assert watch(kw, [SUNDAY], lambda _, at_s: foreseen[at_s // HOUR :][:DAY]) == []


def test_a_fault_that_comes_back_has_a_second_alert():
    kw = office_kw(SUNDAY + 7 * DAY)
    for day in (SATURDAY, SATURDAY + 7 * DAY):
        kw[day : day + 12] = 30 + np.arange(12) / 10
    hours = [day + hour for day in (SATURDAY, SATURDAY + 7 * DAY) for hour in (6, 12, 15)]
    assert watch(kw, hours) == [["unusual_load", hours[0], hours[2]], ["unusual_load", hours[3], hours[5]]]


def test_a_plant_that_runs_on_is_not_over_in_the_hours_when_it_would_run_anyway():
    kw = office_kw(FRIDAY)
    kw[8 * DAY + 18 : 10 * DAY] = np.random.default_rng(0).normal(30, 0.9, 30)
    assert watch(kw, range(9 * DAY, FRIDAY, 3)) == [["unusual_load", 9 * DAY, 10 * DAY + 3]]


def test_a_level_that_lasts_becomes_the_usual_one_and_has_no_second_alert():
    kw = office_kw(24 * DAY)
    kw[8 * DAY :] += 20
    found = [one for one in watch(kw, range(8 * DAY + 6, 24 * DAY, 6)) if one[0] == "unusual_load"]
    assert found == [["unusual_load", 8 * DAY + 6, 15 * DAY]]


def test_a_base_load_has_a_new_alert_when_it_rises_again_and_none_when_it_is_back():
    kw = office_kw(22 * DAY)
    kw[8 * DAY : 19 * DAY] += 5
    kw[13 * DAY : 19 * DAY] += 7
    found = [one for one in watch(kw, range(8 * DAY + 6, 22 * DAY, DAY)) if one[0] == "base_load"]
    assert found == [["base_load", 10 * DAY + 6, 15 * DAY + 6], ["base_load", 15 * DAY + 6, 20 * DAY + 6]]


def test_a_timer_that_runs_for_a_part_of_each_night_raises_the_base_load():
    kw = office_kw(FRIDAY)
    kw[8 * DAY :] += 5 * np.isin(np.arange(3 * DAY) % DAY, range(1, 5))
    assert watch(kw, [FRIDAY]) == [["base_load", FRIDAY, None]]


@pytest.mark.parametrize("name", ["roof", "desk", "constant"])
def test_a_load_that_rests_by_habit_is_not_stuck(name):
    hour, office = np.arange(MONDAY + 8), office_kw(MONDAY + 8)
    roof = -np.sin((hour % DAY - 7) / 10 * np.pi).clip(min=0) * (hour % DAY > 6) * office
    kw = {"roof": roof, "desk": np.where(office > 20, office / 300, 0.001), "constant": hour * 0 + 1.0}[name]
    assert watch(kw, range(DAY + 8, len(kw) + 1, 8)) == []


def test_a_stuck_meter_stays_listed_after_its_history_has_forgotten_all_else():
    kw = np.append(office_kw(3 * DAY), np.full(40 * DAY, 7.0))
    assert watch(kw, range(4 * DAY, len(kw), 3 * DAY)) == [["stuck", 4 * DAY, None]]


def test_quarter_hours_become_local_hours_with_each_meters_own_days_off(tmp_path):
    engine, start_s = Engine(config_in(tmp_path, step="15m", timezone="Asia/Kolkata")), T0 + HOUR // 2  # 06:00 there
    engine.tell(Event("shut", "e", "closed", T0, T0 + DAY * HOUR))
    engine.fleet.history.advance(start_s // 900 + 7)
    slots = [(["late", "shut"] if slot < 4 else ["shut"], slot) for slot in range(8)]
    engine.write(
        [
            SlotLoads(start_s + 900 * n, ids, np.full(len(ids), n), np.full(len(ids), Quality.MEASURED))
            for ids, n in slots
        ]
    )
    (hours,) = hours_of(engine)
    assert (hours.kw[:, -1].tolist(), hours.clock[:, -1].tolist()) == ([1.5, 5.5], [6, 7])
    assert (hours.is_off[:, -1].tolist(), (hours.end_s - start_s).tolist()) == ([False, True], [HOUR, 2 * HOUR])


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.floats(-1e3, 1e3, width=32) | st.just(np.nan), max_size=9), st.floats(0, 1))
def test_quantiles_are_numpys(values, level):
    rows = np.array([[1, *values], [*values, -2]], np.float32)
    np.testing.assert_allclose(quantiles(rows, [level])[0][0], np.nanquantile(rows, level, 1), atol=1e-3)
