"""Events and inputs on their way to the engine and back: through the core, the command and a real agent."""

import json
from contextlib import closing

import pandas as pd
import pytest
from agents import HOUR, T0, AgentProcess, delivered, feed, get, issued_until, query, results, send
from paho.mqtt.client import topic_matches_sub
from servers import wait_until
from typer.testing import CliRunner

from metercast.agent.cli import build_app
from metercast.agent.config import load_config
from metercast.agent.config.dealing import dealt
from metercast.agent.engine.engine import Engine
from metercast.agent.past.replay import read_recording
from metercast.agent.past.told import read_told
from metercast.agent.service.core import Core
from metercast.agent.service.folders import open_store
from metercast.agent.service.relearn import Syllabus
from metercast.agent.service.renaming import forget, rename
from metercast.agent.service.shard_topics import shard_topics
from metercast.agent.service.telling import store_told
from metercast.connectors.domain.errors import InputError
from metercast.connectors.domain.grid import iso
from metercast.connectors.domain.told import MOST_INPUT_NAMES, Event, Input, Told
from metercast.connectors.files.options import FileOptions
from metercast.connectors.store.moving import copy_rows
from metercast.connectors.store.told import ToldBook, expire_told

SETTINGS = 'clock = "event"\nmodel = "persistence"\nhorizon = "4h"\ntimezone = "UTC"\nstate_dir = "state"\n'
CUT = {"id": "cut", "kind": "ignore", "start": T0 + 4 * HOUR, "end": T0 + 6 * HOUR}


def loads(first, last):
    """2 kW, and 0.5 kW during the cut. The reading at an hour closes the slot before its own."""
    hours = range(first, last + 1)
    return [
        ("metercast/in/s/m", {"ts": T0 + h * HOUR, "energy_kwh": 0.5 if h in (5, 6) else 2, "seconds": HOUR})
        for h in hours
    ]


@pytest.fixture
def config(tmp_path):
    (tmp_path / "metercast.toml").write_text(SETTINGS)
    return load_config(tmp_path / "metercast.toml")


def event(folder, *arguments):
    arguments = ["event", *map(str, arguments), "-c", str(folder / "metercast.toml")]
    return CliRunner().invoke(build_app(), arguments, catch_exceptions=False).stdout


def rejections(config):
    return query(config.state_dir, "SELECT meter, reason, count FROM meter_rejections ORDER BY 1, 2")


def test_bad_messages_and_the_engines_refusals_are_counted_once_across_replays(config):
    point = {"ts": T0, "value": 1}
    messages = [
        ("metercast/event/m", CUT | {"kind": "party"}),
        ("metercast/event/m", CUT | {"end": T0}),
        ("metercast/event/m", {"cancel": True}),
        ("metercast/event/m", CUT | {"start": "soon"}),
        ("metercast/event/m", b" " * 300_000),
        ("metercast/event/m", b""),
        ("metercast/event/a//b", CUT),
        ("metercast/input/a=b", point),
        ("metercast/input/p/m", [point, {"ts": T0 + 1, "value": "dear"}]),
        ("metercast/input/p/m", 5),
        *((f"metercast/input/n{n}", [point, {"ts": T0 + 9, "value": None}]) for n in range(MOST_INPUT_NAMES + 1)),
    ]
    with closing(open_store(config, None)) as store:
        core = Core(config, store)
        core.accept([delivered(*message) for message in messages], lambda: None)
        core.tally.save(store)
    for _ in range(2):
        feed(config, [], finish=False)
    assert rejections(config) == [
        ("", "bad_id", 1),
        ("", "bad_input", 1),
        ("", "too_big", 1),
        ("", "too_many_inputs", 2),
        ("m", "bad_event", 3),
        ("m", "bad_time", 1),
        ("m", "bad_value", 1),
        ("m", "malformed", 1),
    ]
    assert query(config.state_dir, "SELECT count(*), count(value) FROM input_values") == [(32, 16)]
    assert query(config.state_dir, "SELECT * FROM set_aside") == []


def test_a_kill_between_the_journal_and_the_store_loses_no_event(config, monkeypatch):
    def kill(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ToldBook, "settle", kill)
        feed(config, [*loads(1, 8), ("metercast/event/s/m", CUT)])
    assert query(config.state_dir, "SELECT * FROM meter_events") == []
    feed(config, loads(9, 9))
    assert query(config.state_dir, "SELECT id, shed_kwh FROM meter_events") == [("cut", pytest.approx(3))]


def test_a_retained_message_does_not_bring_back_a_cancelled_event(config, tmp_path):
    message = delivered("metercast/event/s/m", CUT)
    retained = message._replace(message=message.message._replace(retained=True))

    def events_after(one):
        with closing(open_store(config, None)) as store:
            Core(config, store).accept([one], lambda: None)
        return query(config.state_dir, "SELECT id FROM meter_events")

    assert events_after(retained) == [("cut",)]
    event(tmp_path, "cancel", "s/m", "--id", "cut")
    assert events_after(retained) == []
    assert events_after(message) == [("cut",)]


def test_they_follow_a_meter_that_is_renamed_moved_or_forgotten_and_expire_with_the_slots(config, tmp_path):
    prices = [{"ts": T0 + hour * HOUR, "value": hour} for hour in (1, 2, 9)]
    told = [("metercast/event/s/m", CUT), ("metercast/input/p/s/m", prices[0]), ("metercast/input/q", prices)]
    feed(config, [*told, *loads(1, 8)])
    rename(config, "s/m", "s/n", merge=False, is_default=False)
    assert query(config.state_dir, "SELECT meter, shed_kwh FROM meter_events") == [("s/n", pytest.approx(3))]

    def recalled(store):
        return [one.item[:3] for one in Syllabus(store, config.grid, T0, HOUR).told()]

    common = [("q", "", price["ts"]) for price in prices]
    for has, own in ((True, [("s/n", "cut", "ignore"), ("p", "s/n", T0 + HOUR)]), (False, [])):
        with closing(open_store(config.model_copy(update={"state_dir": tmp_path / str(has)}), None)) as store:
            copy_rows(store.database, config.state_dir, lambda _, has=has: has, bool, is_heir=False)
            assert set(recalled(store)) == {*own, *common}
            with store.database.transaction() as sql:
                expire_told(sql, T0 + 7 * HOUR)
            assert set(recalled(store)) == {common[-1]}
            assert query(tmp_path / str(has), "SELECT * FROM sheds") == []
    forget(config, ["s/n"], is_default=False)
    with closing(open_store(config, None)) as store:
        assert recalled(store) == common


def test_an_import_stores_them_and_a_relearning_is_told_them(config, monkeypatch):
    items = [Event("s", "x", "closed", T0, T0 + HOUR, []), Input("p", "", T0, 2.0)]
    feed(config, loads(1, 3))
    with closing(open_store(config, None)) as store, Core(config, store).amending() as memory:
        for news in (2, 0):
            assert store_told(store, memory.engine, None, [Told(T0, item) for item in items], T0) == (news, [])
    heard = []
    monkeypatch.setattr(Engine, "tell", lambda _, item: heard.append(item))
    feed(config.model_copy(update={"step_s": 1800}), [])
    assert heard == items


def test_a_shard_hears_its_own_sites_and_the_common_inputs_once(config):
    topics = ["event/a", "event/a/m", "input/p/a/m", "event/b/m", "event/m", "input/p/m", "input/p"]
    heard = []
    for shard in dealt(["a", "b", "default"], 3):
        filters = shard_topics(config, shard)
        heard.append([topic for topic in topics for one in filters if topic_matches_sub(one, f"metercast/{topic}")])
    assert heard == [[*topics[:3], "input/p"], ["event/b/m", "input/p"], ["event/a", *topics[4:]]]


def test_a_calendar_is_kept_in_step_with_its_file(config, tmp_path):
    def add(*days):
        entries = "".join(f"BEGIN:VEVENT\nDTSTART;VALUE=DATE:202603{day}\nEND:VEVENT\n" for day in days)
        (tmp_path / "terms.ics").write_text(f"BEGIN:VCALENDAR\n{entries}END:VCALENDAR\n")
        return event(tmp_path, "add", "s", "--calendar", tmp_path / "terms.ics")

    feed(config, loads(1, 3))
    event(tmp_path, "add", "s", "--kind", "closed", "--start", "2026-03-20", "--end", "2026-03-21")
    assert "2 added, 0 cancelled" in add(10, 11)
    assert "0 added, 0 cancelled" in add(10, 11)
    assert "1 added, 1 cancelled" in add(11, 12)
    days = [line.split()[2:5:2] for line in event(tmp_path, "list", "s/m").splitlines()[1:]]
    assert days == [[f"2026-03-{day}" for day in span] for span in ((11, 12), (12, 13), (20, 22))]


def test_the_command_names_what_is_wrong(config, tmp_path, monkeypatch):
    monkeypatch.setattr(Engine, "tell", lambda *_: "too_many_events")
    away = ["add", "m", "--kind", "away", "--start", "2026-03-20"]
    for arguments, cause in (
        (away, "needs --end"),
        ([*away, "--end", "soon"], "`end` must be a time"),
        ([*away, "--end", "2026-03-20"], "was refused: the agent holds 20,000 events"),
        (["list", "--kind", "away"], "takes no --kind"),
        (["cancel", "m", "--id", "x"], "has no event 'x'"),
    ):
        with pytest.raises(InputError, match=cause):
            event(tmp_path, *arguments)
    assert list(config.state_dir.glob("events-*")) == []


@pytest.mark.parametrize("grace_s", [0, 60, HOUR, 5000])
def test_a_replay_tells_each_item_before_the_first_closing_that_knew_it(config, tmp_path, monkeypatch, grace_s):
    config, times = config.model_copy(update={"grace_s": grace_s}), pd.date_range("2026-03-02", periods=6, freq="h")
    known_s = [T0 - HOUR, T0 + HOUR, T0 + HOUR + 1, T0 + 4 * HOUR, T0 + 5 * HOUR, T0 + 5.5 * HOUR, T0 + 7 * HOUR]
    inputs = pd.DataFrame({"time": times[0], "available": map(iso, known_s), "p": range(7)})
    told = read_told(None, inputs, timezone="UTC", note=print)
    pd.DataFrame({"a (kW)": 1.0, "b (kW)": 2.0}, times.rename("time")).to_csv(tmp_path / "loads.csv")
    messages = read_recording(tmp_path / "loads.csv", None, config, FileOptions(), print, told).messages
    after_s = []
    monkeypatch.setattr(Engine, "tell", lambda engine, _: after_s.append(engine.until_s or T0))
    feed(config, [(message.topic, message.payload) for message in messages])
    assert after_s == [T0 + hours * HOUR for hours in (0, 0, 1, 3, 4, 5, 6)]


def test_a_real_agent_that_is_killed_in_between_gives_the_same_and_reports_the_shed(config, mosquitto, tmp_path):
    prices = ("metercast/input/day price", [{"ts": T0 + hour * HOUR, "value": hour % 3} for hour in range(14)])
    feed(config, [prices, *loads(1, 8), ("metercast/event/s/m", CUT), *loads(9, 10)])
    agent = AgentProcess(tmp_path / "agent", f'{SETTINGS}[mqtt]\nurl = "{mosquitto.url}"')

    def send_until(hour, messages):
        send(mosquitto, messages)
        wait_until(lambda: issued_until(agent.state_dir) == iso(T0 + hour * HOUR))

    with agent.running(), mosquitto.listen("metercast/shed/s/m") as sheds:
        send_until(7, [prices, *loads(1, 8)])
        event(tmp_path / "agent", "add", "s/m", *(word for key in CUT for word in (f"--{key}", CUT[key])))
        agent.kill()
        send(mosquitto, loads(9, 9))
        agent.start()
        send_until(9, loads(10, 10))
        assert results(agent.state_dir) == results(config.state_dir)
        shed = {"start": iso(CUT["start"]), "step_s": HOUR, "baseline_kw": [2, 2], "load_kw": [0.5, 0.5], "shed_kwh": 3}
        assert json.loads(wait_until(lambda: sheds)[-1].payload) == {"meter": "s/m", "id": "cut", **shed}
        (listed,) = json.loads(get(f"{agent.web_url}/api/v1/events?meter=s/m")[1])
        assert listed == CUT | {"meter": "s/m", "start": iso(CUT["start"]), "end": iso(CUT["end"]), "shed": shed}
        assert get(f"{agent.web_url}/api/v1/events?meter=nobody")[0] == 404
        send_until(10, [("metercast/event/s/m", {"id": "cut", "cancel": True}), *loads(11, 11)])
        wait_until(lambda: not sheds[-1].payload)
    assert query(agent.state_dir, "SELECT * FROM event_baseline") == []
