"""Damage and loss are noticed, named and survived, and no one sender stops the rest."""

import shutil
import sqlite3
import struct
from contextlib import closing, contextmanager

import numpy as np
import pytest
from agents import HOUR, T0, feed, query, results, simulated_traffic
from released import unpack

from metercast.agent.config import load_config
from metercast.agent.engine.groups import Groups
from metercast.agent.engine.weather import Weather
from metercast.agent.metering.closing import Metering
from metercast.agent.metering.meter import Meter
from metercast.agent.service import results as storing
from metercast.agent.service.core import Core
from metercast.agent.service.folders import open_store
from metercast.agent.service.status.examination import examine
from metercast.agent.service.upkeep import Upkeep
from metercast.connectors.store.backup import backups_in
from metercast.connectors.store.database import DatabaseDamaged
from metercast.connectors.store.reader import Reader

TRAFFIC = simulated_traffic(30)


def configured(folder, **keys):
    return load_config(None, **{"state_dir": folder, "clock": "event", "horizon": "2h", "model": "profile"} | keys)


def hourly(meters, hours, kwh=1.0):
    return [
        (f"metercast/in/{meter}", {"ts": T0 + (hour + 1) * HOUR, "energy_kwh": kwh})
        for hour in hours
        for meter in meters
    ]


@contextmanager
def opened(config):
    with closing(open_store(config, None)) as store:
        core = Core(config, store)
        yield core, Upkeep(core, store, 0)


def look_over(config):
    with opened(config) as (_, upkeep):
        while upkeep.look_over():
            pass


def on_record(config):
    return "\n".join(text for (text,) in query(config.state_dir, "SELECT what FROM set_aside"))


def change_bytes(config, old, new):
    path = config.state_dir / "metercast.db"
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))


def test_a_changed_digit_in_the_journal_is_never_a_measurement(tmp_path):
    config = configured(tmp_path)
    feed(config, hourly("a", range(3)))
    feed(config, hourly("a", [3], 0.43), finish=False)
    change_bytes(config, b"0.43", b"8.43")
    feed(config, hourly("a", range(4, 7)))
    assert query(tmp_path, "SELECT max(kw) FROM load") == [(1,)]
    assert "its readings are lost" in on_record(config)
    assert b"8.43" in query(tmp_path, "SELECT content FROM set_aside")[0][0]


def test_a_changed_byte_in_a_stored_load_is_withheld_and_then_set_aside(tmp_path):
    config = configured(tmp_path)
    feed(config, [*hourly("a", range(3)), *hourly("a", [3], 0.43), *hourly("a", range(4, 7))])
    change_bytes(config, struct.pack(">d", 0.43), struct.pack(">d", 28180.48))
    with closing(Reader(tmp_path)) as reader:
        assert {slot.kw for slot in reader.history("a")} == {1}
    look_over(config)
    assert query(tmp_path, "SELECT count(*), max(kw) FROM load") == [(5, 1)]
    assert "'a at 2026-03-02T03:00:00Z'" in on_record(config)
    (tmp_path / "m.toml").write_text('state_dir = "."\n[mqtt]\nurl = "mqtt://127.0.0.1:1"\nembedded = true')
    assert "stored loads were damaged" in examine(tmp_path / "m.toml").as_text()


def test_the_loads_of_the_release_are_sealed_in_the_background(tmp_path):
    config, _ = unpack("market", tmp_path)
    before = results(config.state_dir)
    look_over(config)
    assert query(config.state_dir, "SELECT count(*) > 1000, sum(seal IS NULL) FROM slots") == [(1, 0)]
    assert (results(config.state_dir), on_record(config)) == (before, "")


def test_a_journal_that_is_damaged_after_its_use_is_left_behind(tmp_path):
    config = configured(tmp_path / "x")
    feed(config, TRAFFIC[:100], finish=False)
    with opened(config) as (_, upkeep):
        with closing(sqlite3.connect(tmp_path / "x/metercast.db")) as sql, sql:
            sql.execute("UPDATE journal SET entry = 'x' WHERE seq = 3")
        upkeep.look_over()
    feed(config, TRAFFIC[100:])
    feed(configured(tmp_path / "clean"), TRAFFIC)
    assert results(tmp_path / "x") == results(tmp_path / "clean")
    assert "none is lost" in on_record(config)


def test_an_entry_that_was_lost_is_not_said_to_have_been_used(tmp_path):
    config = configured(tmp_path)
    feed(config, hourly("a", range(3)))
    feed(config, hourly("a", [3], 0.4375), finish=False)
    change_bytes(config, b"0.4375", b"8.4375")
    look_over(config)
    assert ("its readings are lost" in on_record(config), "none is lost" in on_record(config)) == (True, False)


@pytest.mark.parametrize("mishap", ["missing", "empty", "damaged"])
@pytest.mark.parametrize("has_backup", [True, False])
def test_a_lost_database_gives_way_to_a_backup_keeps_the_session_and_is_refilled(mishap, has_backup, tmp_path, caplog):
    config, path = configured(tmp_path / "x"), tmp_path / "x/metercast.db"
    feed(config, TRAFFIC[:100])
    with opened(config) as (_, upkeep):
        if has_backup:
            upkeep.back_up(config.backups)
    feed(config, TRAFFIC[100:200])
    client_id = query(config.state_dir, "SELECT value FROM meta WHERE key = 'client_id'")
    path.unlink() if mishap == "missing" else path.write_bytes(b"x" * 9000 * (mishap == "damaged"))
    issued = feed(config, TRAFFIC[200:])
    np.testing.assert_array_equal(issued[-1].kw, feed(configured(tmp_path / "clean"), TRAFFIC)[-1].kw)
    assert query(config.state_dir, "SELECT value FROM meta WHERE key = 'client_id'") == client_id
    assert f"was {mishap}" in on_record(config)
    assert ("goes on from the backup" if has_backup else "no good backup") in caplog.text
    assert query(config.state_dir, "SELECT count(*) FROM load WHERE meter = 'interval'") == [(30,)]
    assert (tmp_path / "x/damaged-1/metercast.db").exists() == (mishap != "missing")


def test_a_folder_that_is_lost_whole_comes_back_from_a_backup_elsewhere(tmp_path):
    config = configured(tmp_path / "x", backups={"folder": tmp_path / "usb", "keep": 2})
    for part in (TRAFFIC[:50], TRAFFIC[50:100], TRAFFIC[100:200]):
        feed(config, part)
        for number, old in enumerate(reversed(backups_in(tmp_path / "usb"))):
            old.rename(old.with_name(f"2020-01-0{number + 1}T000000Z"))
        with opened(config) as (_, upkeep):
            upkeep.back_up(config.backups)
    assert len(backups_in(tmp_path / "usb")) == 2
    shutil.rmtree(tmp_path / "x")
    feed(config, TRAFFIC[200:])
    feed(configured(tmp_path / "clean"), TRAFFIC)
    assert results(tmp_path / "x") == results(tmp_path / "clean")


def test_one_bad_page_costs_only_the_loads_on_it(tmp_path):
    config = configured(tmp_path, model="persistence", retention={"forecasts": "1h"})
    feed(config, [*hourly("abcdefgh", range(40)), *hourly("a", [40], 0.43), *hourly("abcdefgh", range(41, 80))])
    shutil.rmtree(tmp_path / "checkpoints")
    content = bytearray((tmp_path / "metercast.db").read_bytes())
    content[content.index(struct.pack(">d", 0.43)) // 4096 * 4096] = 99
    (tmp_path / "metercast.db").write_bytes(content)
    with pytest.raises(DatabaseDamaged):
        look_over(config)
    look_over(config)
    assert 380 < query(tmp_path, "SELECT count(*) FROM load")[0][0] < 625
    assert "all that could be read of it was kept" in on_record(config)


def test_a_flood_of_deep_ids_is_refused_and_known_meters_go_on(tmp_path):
    config = configured(tmp_path, limits={"meters": 100})
    feed(config, hourly(["home/a"], range(2)))
    flood = [f"j{number}/a/b/c/d/e/f/g" for number in range(300)]
    for hour in range(2, 6):
        issued = feed(config, hourly(["home/a", *flood], [hour]), finish=hour == 5)
    assert len(issued[-1].meters) == 2 + 14 * 8
    assert "home/a" in issued[-1].meters
    assert query(tmp_path, "SELECT count FROM meter_rejections WHERE reason = 'too_many_meters'")[0][0] >= 286


def test_a_retired_meter_gives_up_its_place_is_not_stepped_and_keeps_what_it_learned(tmp_path):
    config = configured(tmp_path, limits={"meters": 2}, retire_after="3h")
    feed(config, [*hourly("ab", range(2), 7.0), *hourly("bc", range(2, 12))])
    with opened(config) as (core, _):
        assert core.memory.engine.forecast().meters == ["b", "c"]
        assert core.memory.engine.fleet.meters[core.memory.engine.fleet.awake :] == ["a"]
    issued = feed(config, [*hourly("b", range(12, 22)), *hourly("ab", range(22, 25))])
    assert (issued[-1].meters, issued[-1].kw[0, 0, 0]) == (["a", "b"], 7)


def test_of_too_many_retired_meters_those_that_know_least_go(tmp_path, monkeypatch):
    monkeypatch.setattr("metercast.models.fleet.fleet._RESTING", 2)
    config = configured(tmp_path, retire_after="2h")
    feed(config, [*hourly("az", range(3)), *hourly("abcdez", [3]), *hourly("z", range(4, 10))])
    with opened(config) as (core, _):
        assert core.memory.engine.meters == ["a", "e", "z"]


@pytest.mark.parametrize(
    ("owner", "name", "is_poison", "slots"),
    [
        (Metering, "add", lambda _, reading: reading.meter == "interval" and reading.time_s == T0 + HOUR, 30),
        (Meter, "close", lambda meter, start_s: start_s == T0 + HOUR and "energy_kwh" in meter.kinds, 30),
        (Weather, "add", lambda _, reading: reading.time_s == T0 + HOUR, 30),
        (Weather, "resample", lambda weather, _: bool(weather._pending), 30),
        (Groups, "add_up", lambda *_: True, 30),
        (storing, "freeze_if_due", lambda *given: given[2].start_s == T0 + 2 * HOUR, 29),
    ],
)
def test_what_raises_is_set_aside_and_reported_at_no_start_again(
    owner, name, is_poison, slots, tmp_path, monkeypatch, caplog
):
    def poisoned(*arguments, function=getattr(owner, name)):  # noqa: B008
        return 1 / 0 if is_poison(*arguments) else function(*arguments)

    monkeypatch.setattr(owner, name, poisoned)
    config = configured(tmp_path)
    issued = [*feed(config, TRAFFIC[:100], finish=False), *feed(config, TRAFFIC[100:])]
    assert sum("interval" in one.meters for one in issued) == slots
    assert "ZeroDivisionError" in caplog.text
    reports = on_record(config) + "".join(fault for one in issued for fault in one.faults.values())
    assert "raised ZeroDivisionError" in reports
    assert on_record(config).count("raised") <= 1
