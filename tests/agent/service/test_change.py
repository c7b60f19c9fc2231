"""Renaming and forgetting meters, backups, and a state that is too new."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from agents import HOUR, T0, AgentProcess, feed, issued_until, query, results, send, simulated_traffic
from servers import wait_until
from typer.testing import CliRunner

from metercast.agent.cli import build_app
from metercast.agent.config import load_config
from metercast.agent.service import renaming
from metercast.agent.service.folders import open_store
from metercast.connectors.domain.errors import InputError
from metercast.connectors.domain.grid import iso
from metercast.connectors.store.backup import back_up
from metercast.connectors.store.reader import Reader

SETTINGS = {"clock": "event", "horizon": "2h", "model": "profile"}
TRAFFIC = simulated_traffic(30)
# Two counters on topics of their own, which the config maps to ids.
DEVICES = [
    (f"dev/{name}", {"ts": body["ts"], "kwh": factor * body["total_kwh"]})
    for _, body in TRAFFIC
    if "total_kwh" in body
    for name, factor in (("a", 1), ("b", 2))
]
AWKWARD = '=it\'s "a", b; DROP TABLE slots--/%_ <é>'


def configured(folder, **ids):
    channel = {"field": "kwh", "kind": "counter", "time_field": "ts"}
    meters = [{"id": meter, "channels": [channel | {"topic": f"dev/{name}"}]} for name, meter in ids.items()]
    return load_config(None, state_dir=folder, meters=meters, **SETTINGS)


def rename(config, old, new, merge=False):
    return renaming.rename(config, old, new, merge=merge, is_default=False)


@pytest.mark.parametrize(("config_first", "finish"), [(True, True), (True, False), (False, True)])
def test_renamed_meters_go_on_as_if_they_had_always_had_their_new_ids(tmp_path, config_first, finish):
    sibling = AWKWARD.rpartition("/")[0] + "/a"  # a move to another group would leave that group's past as it was
    before, after = configured(tmp_path / "x", a=sibling, b="old/b"), configured(tmp_path / "x", a=AWKWARD, b="new/b")
    feed(before, DEVICES[:100], finish=finish)
    rename(after if config_first else before, sibling, AWKWARD)
    assert rename(after if config_first else before, "old", "new")["old/b"] == "new/b"
    feed(after, DEVICES[100:])
    feed(configured(tmp_path / "always", a=AWKWARD, b="new/b"), DEVICES)
    assert results(tmp_path / "x") == results(tmp_path / "always")
    assert (AWKWARD,) in query(tmp_path / "x", "SELECT meter FROM load")


def test_a_meter_under_a_wildcard_keeps_its_counter_when_the_pattern_changes(tmp_path):
    def under(folder, pattern):
        channel = {"topic": "dev/+", "field": "kwh", "kind": "counter", "time_field": "ts"}
        return load_config(None, state_dir=folder, meters=[{"id": pattern, "channels": [channel]}], **SETTINGS)

    feed(under(tmp_path / "x", "old/{1}"), DEVICES[:30])
    rename(under(tmp_path / "x", "new/{1}"), "old", "new")
    feed(under(tmp_path / "x", "new/{1}"), DEVICES[30:60])
    feed(under(tmp_path / "always", "new/{1}"), DEVICES[:60])
    assert results(tmp_path / "x") == results(tmp_path / "always")


def test_a_meter_that_already_ran_under_its_new_id_is_merged_on_request(tmp_path, caplog):
    feed(configured(tmp_path, a="old"), DEVICES[:100])
    config = configured(tmp_path, a="new")
    feed(config, DEVICES[100:130])
    loads = dict(query(tmp_path, "SELECT time, kw FROM load WHERE quality = 'measured'"))
    with pytest.raises(InputError, match="--merge"):
        rename(config, "old", "new")
    rename(config, "old", "new", merge=True)
    assert dict(query(tmp_path, "SELECT time, kw FROM load WHERE meter = 'new' AND quality = 'measured'")) == loads
    assert "no longer lists" in caplog.text
    feed(config, DEVICES[130:])
    feed(configured(tmp_path / "always", a="new"), DEVICES)
    last = ("SELECT mean FROM load_forecast WHERE issued = ?", iso(T0 + 30 * HOUR))
    means = [[mean for (mean,) in query(folder, *last)] for folder in (tmp_path, tmp_path / "always")]
    assert means[0] == pytest.approx(means[1], rel=0.05)
    assert query(tmp_path, "SELECT name FROM meters") == [("new",)]


def test_a_rename_that_is_cut_short_changes_nothing(tmp_path, monkeypatch):
    config = configured(tmp_path / "x", a="a")
    feed(config, DEVICES[:100])
    monkeypatch.setattr(renaming, "_rename_in_memory", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        rename(config, "a", "z")
    feed(config, DEVICES[100:])
    feed(configured(tmp_path / "always", a="a"), DEVICES)
    assert results(tmp_path / "x") == results(tmp_path / "always")


def test_adding_and_removing_meters_touches_no_other_and_only_forget_deletes(tmp_path):
    def rows_of(folder, meter):
        return [[row for row in view if row[0] == meter] for view in results(folder)]

    feed(configured(tmp_path / "x", a="a"), DEVICES[:40])
    feed(configured(tmp_path / "x", a="a", b="b"), DEVICES[40:100])
    config = configured(tmp_path / "x", a="a")
    feed(config, DEVICES[100:140])
    assert all(rows_of(tmp_path / "x", "b"))
    assert renaming.forget(config, ["b"], is_default=False) >= 9
    feed(config, DEVICES[140:])
    feed(configured(tmp_path / "always", a="a"), DEVICES)
    assert results(tmp_path / "x") == results(tmp_path / "always")
    assert query(tmp_path / "x", "SELECT * FROM warnings WHERE meter = 'b'") == []


def test_the_commands_refuse_mistakes_and_ask_before_deleting(tmp_path, monkeypatch):
    def run(*arguments, answer=None):
        return CliRunner().invoke(build_app(), arguments, input=answer)

    monkeypatch.chdir(tmp_path)
    assert "no state" in str(run("backup", "copy").exception)
    (tmp_path / "m.toml").write_text("".join(f'{key} = "{value}"\n' for key, value in SETTINGS.items()))
    config = load_config(tmp_path / "m.toml")
    feed(config, TRAFFIC[:50])
    before = results(config.state_dir)
    assert "pass that with -c" in str(run("rename", "interval", "x").exception)
    assert "has no meter" in str(run("rename", "-c", "m.toml", "inter", "x").exception)
    assert "cannot hold" in str(run("rename", "-c", "m.toml", "interval", "x#").exception)
    assert "overwrites nothing" in str(run("backup", "-c", "m.toml", "state").exception)
    assert run("forget", "-c", "m.toml", "interval", answer="n").exit_code == 1
    with closing(open_store(config, [])):
        assert "stop it first" in str(run("forget", "-c", "m.toml", "interval", "--yes").exception)
    assert results(config.state_dir) == before
    assert "Renamed interval to x" in run("rename", "-c", "m.toml", "interval", "x").stdout
    assert "Forgot x, with 5 stored slots" in run("forget", "-c", "m.toml", "x", answer="y").stdout


def test_a_backup_of_a_busy_agent_restores_to_the_forecasts_of_an_uninterrupted_run(mosquitto, tmp_path):
    keys = SETTINGS | {"mqtt.url": mosquitto.url}
    agent = AgentProcess(tmp_path / "agent", "".join(f'{key} = "{value}"\n' for key, value in keys.items()))

    def trickle():
        for first in range(100, len(TRAFFIC), 10):
            send(mosquitto, TRAFFIC[first : first + 10])

    with agent.running(), ThreadPoolExecutor(1) as threads:
        send(mosquitto, TRAFFIC[:100])
        wait_until(lambda: issued_until(agent.state_dir) >= iso(T0 + 9 * HOUR))
        sending = threads.submit(trickle)
        assert agent.command("backup", tmp_path / "backup").returncode == 0
        sending.result()
        wait_until(lambda: issued_until(agent.state_dir) == iso(T0 + 30 * HOUR))
    expected = results(agent.state_dir)
    shutil.rmtree(agent.state_dir)
    (tmp_path / "backup").rename(agent.state_dir)
    config = load_config(agent.config_file)
    with closing(open_store(config, None)) as store:
        taken = sum(len(entry.receipts) for entry in store.journal.after(0))
    feed(config, TRAFFIC[taken:])
    assert taken >= 90
    assert results(agent.state_dir) == expected


def test_a_backup_is_consistent_though_checkpoints_and_pruning_overtake_it(tmp_path, monkeypatch, caplog):
    config = load_config(None, state_dir=tmp_path / "state", **SETTINGS)
    feed(config, TRAFFIC[:50])
    freeze, parts = Reader.freeze, [TRAFFIC[50:100], TRAFFIC[100:150], TRAFFIC[150:200]]

    def overtake(reader):
        while parts:
            feed(config, parts.pop(0))
        freeze(reader)

    monkeypatch.setattr(Reader, "freeze", overtake)
    back_up(config.state_dir, tmp_path / "backup")
    caplog.clear()
    for folder in ("state", "backup"):
        feed(config.model_copy(update={"state_dir": tmp_path / folder}), TRAFFIC[200:])
    assert results(tmp_path / "backup") == results(tmp_path / "state")
    assert not caplog.records


def test_a_newer_checkpoint_is_refused_and_left_alone(tmp_path, monkeypatch):
    config = load_config(None, state_dir=tmp_path, **SETTINGS)
    with monkeypatch.context() as newer:
        newer.setattr("metercast.connectors.store.checkpoints.FORMAT", 99)
        feed(config, TRAFFIC[:20])
    files = {path: path.read_bytes() for path in tmp_path.glob("checkpoints/*")}
    with pytest.raises(InputError, match=r"format 99.*upgrade"):
        feed(config, TRAFFIC[20:])
    assert files == {path: path.read_bytes() for path in tmp_path.glob("checkpoints/*")} != {}
