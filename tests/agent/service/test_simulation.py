"""A short run of the simulation. `benchmarks/simulation.py` has the long one."""

from collections import Counter

import pytest
from simulation import HARMFUL, HARMLESS, trial

from metercast.connectors.store import checkpoints
from metercast.connectors.store.database import Database


@pytest.fixture(scope="module")
def clean():
    return {}


def test_each_run_ends_as_a_clean_one_or_names_its_loss(tmp_path, clean):
    runs = [trial(tmp_path, seed, clean) for seed in range(14)]
    assert {verdict for verdict, _ in runs} == {"same", "named"}
    assert sum((outcome.faults for _, outcome in runs), Counter()).keys() >= {*HARMLESS, HARMFUL[0]}


@pytest.mark.parametrize("left_out", ["checkpoints", "commits"])
def test_it_fails_without_a_sync(left_out, tmp_path, clean, monkeypatch):
    def prepare(database, sql, may_be_new, prepare=Database._prepare):
        database._synchronous = "NORMAL"
        prepare(database, sql, may_be_new)

    if left_out == "commits":
        monkeypatch.setattr(Database, "_prepare", prepare)
    else:
        monkeypatch.setattr(checkpoints, "sync", lambda path, sync=checkpoints.sync: path.is_dir() and sync(path))
    assert any(trial(tmp_path, seed, clean, ["power cut"])[0].startswith("harmed") for seed in range(30))
