import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from agents import delivered, feed, query, results, send
from sharded import split, traffic, whole

from metercast.agent.service.connection import make_inbox
from metercast.agent.service.core import Core
from metercast.agent.service.folders import open_store
from metercast.agent.service.shards import resharding
from metercast.connectors.domain.batch import Batch
from metercast.connectors.domain.errors import InputError


def reshard(config, count, with_broker=False):
    resharding.reshard(config, count, with_broker=with_broker, note=lambda text: None)


def run(config, count, messages):
    for one in split(config, count):
        feed(one, messages)


def all_results(config, count):
    tables = zip(*(results(one.state_dir) for one in split(config, count)), strict=True)
    return [sorted(row for part in parts for row in part) for parts in tables]


def test_every_meter_goes_on_as_if_nothing_had_happened(tmp_path):
    """`clsaf` keeps a network for each meter, which has been trained when the shards change, and nothing in common."""
    plain, changed = (whole(tmp_path / name, model="clsaf", clsaf={"theta": -1}, horizon="1h") for name in "ab")
    feed(plain, traffic(0, 172))
    shutil.copytree(plain.state_dir, changed.state_dir)
    for first, count in ((172, 3), (174, 2), (176, 1)):
        reshard(changed, count)
        run(changed, count, traffic(first, first + 2))
        feed(plain, traffic(first, first + 2))
        (loads, forecasts, _), (expected_loads, expected, _) = all_results(changed, count), all_results(plain, 1)
        assert loads == expected_loads
        assert [row[:4] for row in forecasts] == [row[:4] for row in expected]
        np.testing.assert_allclose([row[4:] for row in forecasts], [row[4:] for row in expected], rtol=1e-3)
    assert '"state":1' in query(changed.state_dir, "SELECT reasons FROM load_model ORDER BY issued DESC")[0][0]


def test_shards_that_stopped_at_different_slots_are_joined(tmp_path):
    config = whole(tmp_path, model="auto")
    for one, hours in zip(split(config, 2), (5, 3), strict=True):
        feed(one, traffic(0, hours), finish=False)
    reshard(config, 1)
    feed(config, traffic(5, 7))
    last = query(tmp_path, "SELECT meter FROM load_model WHERE issued = '2026-03-02T06:00:00Z'")
    assert {"a", "b/counter", "c/power", "house"} <= {meter for (meter,) in last}
    energy = query(tmp_path, "SELECT count(*), sum(kw) FROM load WHERE meter = 'b/counter'")[0]
    assert energy == (6, pytest.approx(12, abs=0.2))


def test_what_waits_for_influxdb_is_kept(tmp_path):
    config = whole(tmp_path)
    for one in split(config, 3):
        with closing(open_store(one, ["influxdb", "mqtt"])) as store:
            Core(one, store).accept([delivered(*message) for message in traffic(0, 3)], lambda: None)
    waiting = sorted(row for one in split(config, 3) for row in query(one.state_dir, "SELECT batch FROM outbox"))
    reshard(config, 2)
    kept = []
    for one in split(config, 2):
        with closing(open_store(one, ["influxdb", "mqtt"])) as store:
            assert store.outbox.oldest("mqtt") is None
            while entry := store.outbox.oldest("influxdb"):
                kept.append((entry.data,))
                store.outbox.settle("influxdb", entry.id)
    assert sorted(kept) == waiting
    assert len(kept) == 6 and Batch.from_bytes(kept[0][0]).forecasts


def test_readings_that_the_broker_queued_before_and_after_all_arrive(tmp_path, mosquitto):
    config, plain = whole(tmp_path / "a", mqtt={"url": mosquitto.url, "client_id": "x"}), whole(tmp_path / "b")

    def take_in(count):
        for one in split(config, count):
            with closing(open_store(one, [])) as store, closing(make_inbox(one, store)) as inbox:
                core = Core(one, store)
                while not (inbox.caught_up and inbox.online):
                    core.accept(inbox.receive(0.05), inbox.acknowledge)

    take_in(2)
    send(mosquitto, traffic(0, 3))
    reshard(config, 3, with_broker=True)
    send(mosquitto, traffic(3, 6))
    take_in(3)
    feed(plain, traffic(0, 6))
    assert all_results(config, 3)[0] == all_results(plain, 1)[0]


@pytest.mark.parametrize("renames", range(5))
def test_a_reshard_that_is_cut_short_loses_nothing(tmp_path, monkeypatch, renames):
    config, done = whole(tmp_path), []
    run(config, 2, traffic(0, 3))
    before, rename = all_results(config, 2), Path.rename

    def failing(path, target):
        if len(done) == renames:
            raise KeyboardInterrupt
        done.append(path)
        return rename(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "rename", failing)
        reshard(config, 3)
    if renames:
        with pytest.raises(InputError, match="has not finished"):
            run(config, 3, [])
    else:
        run(config, 2, [])
    reshard(config, 3)
    assert all_results(config, 3) == before


def test_it_is_refused_while_a_shard_runs_or_is_missing_or_a_site_is_not_listed(tmp_path):
    config = whole(tmp_path)
    run(config, 2, traffic(0, 2))
    with closing(open_store(split(config, 2)[1], None)), pytest.raises(InputError, match="1/2 is running"):
        reshard(config, 3)
    with pytest.raises(InputError, match="add 'c'"):
        reshard(whole(tmp_path, sites=["a", "b", "default"]), 3)
    shutil.rmtree(tmp_path / "shard-0-of-2")
    with pytest.raises(InputError, match="lacks 'shard-0-of-2'"):
        reshard(config, 3)
