"""Each part of the state loads by itself: a change to one costs the others nothing."""

import itertools
from contextlib import closing

import numpy as np
import pytest
import torch
from agents import HOUR, T0, feed, simulated_traffic
from fleets import other_weights
from own_experts import Mean
from released import unpack

from metercast.agent.config import load_config
from metercast.agent.engine import relearning
from metercast.agent.service import renaming
from metercast.agent.service.core import Core
from metercast.agent.service.folders import open_store
from metercast.models.core.history import History
from metercast.models.experts.profile import Profile
from metercast.models.fleet.calibration import Calibration

TRAFFIC = simulated_traffic(30)
SIMPLE = {"clock": "event", "horizon": "2h", "auto": {"experts": ["persistence", "profile", "clsaf"]}}


def opened(config):
    """The state after a start, by part and key."""
    with closing(open_store(config, None)) as store:
        core = Core(config, store)
        core.finish()
        return core.memory.snapshot()[0]


def changed(before, after):
    keys = (
        key
        for key in before.keys() | after.keys()
        if key not in before or key not in after or before[key].tobytes() != after[key].tobytes()
    )
    return {key.partition("/")[0] for key in keys}


def aside(config):
    return sorted(path.stem for path in config.state_dir.glob("checkpoints/[a-z]*.safetensors"))


def test_the_released_state_takes_an_expert_other_weights_and_the_loss_of_an_expert(tmp_path):
    config, later = unpack("market", tmp_path)
    torch.manual_seed(0)
    (tmp_path / "own.safetensors").write_bytes(other_weights(width=8, narrow=8, context=8))
    added = {"auto": {"add": ["own_experts:Mean"]}}
    swapped = added | {"shared": {"weights": "own.safetensors"}}
    removed = swapped | {"auto": {"experts": ["shared", "profile", "own_experts:Mean", "persistence", "shared-frozen"]}}
    turns = [
        (added, {"expert own_experts:Mean", "blend"}),
        (swapped, {"expert shared"}),
        (removed, {"expert clsaf", "blend"}),
    ]
    for number, (keys, parts) in enumerate(turns):
        before, names = opened(config), config.auto.blended
        config = load_config(tmp_path / "metercast.toml", **keys)
        after = opened(config)
        assert changed(before, after) == parts
        for name in {*names} & {*config.auto.blended}:
            merits = (
                before["blend/merit"][..., names.index(name)],
                after["blend/merit"][..., config.auto.blended.index(name)],
            )
            np.testing.assert_array_equal(*merits)
        messages = later[10 * number + number // 3 :][:10]
        issued = feed(config, messages)
        assert issued[-1].start_s == max(body["ts"] for _, body in messages if "ts" in body) - HOUR
        assert not issued[0].faults
        assert issued[0].reasons["weight_own_experts_Mean"].min() > 0


@pytest.mark.parametrize(
    ("kind", "part"), [(Profile, "expert profile"), (Calibration, "calibration"), (History, "history")]
)
def test_a_part_of_an_unknown_version_is_relearned_and_each_such_state_is_kept(
    kind, part, tmp_path, monkeypatch, caplog
):
    config = load_config(None, state_dir=tmp_path, **SIMPLE)
    feed(config, TRAFFIC)
    before, first = opened(config), kind.version
    for version in (7, 8):
        monkeypatch.setattr(kind, "version", version)
        after = opened(config)
        assert changed(before, after) <= {part}
        for key in (key for key in before if key.startswith(part) and "shelf" not in key):
            np.testing.assert_allclose(after[key], before[key], rtol=1e-3, atol=1e-4)
    assert f"the saved {part} is not used: version was {first} and is now 7" in caplog.text
    assert aside(config) == ["unreadable", "unreadable-2"]


def test_a_new_horizon_keeps_the_history_and_the_experts(tmp_path):
    feed(load_config(None, state_dir=tmp_path, **SIMPLE), TRAFFIC)
    before, after = (opened(load_config(None, state_dir=tmp_path, **SIMPLE | {"horizon": h})) for h in ("2h", "6h"))
    assert changed(before, after) == {"blend", "calibration", "sensing"}
    assert after["calibration/record"][:, 0].min() > 0.1


@pytest.mark.parametrize("model", ["own_experts:Mean", "own_experts:Unsaved"])
def test_an_own_expert_goes_on_after_a_crash_and_a_rename_whether_or_not_it_saves(model, tmp_path):
    config, always = (load_config(None, state_dir=tmp_path / name, clock="event", model=model) for name in "xy")
    traffic = [(topic, body) for topic, body in TRAFFIC if topic.endswith("interval")]
    feed(config, traffic[:30])
    feed(config, traffic[30:50], finish=False)
    renaming.rename(config, "interval", "new", merge=False, is_default=False)
    last = feed(config, [("metercast/in/new", body) for _, body in traffic[50:]])[-1]
    np.testing.assert_allclose(last.kw[..., 0], feed(always, traffic)[-1].kw[..., 0], rtol=1e-6)
    assert aside(config) == []


def test_an_own_experts_state_outlasts_a_start_at_which_it_cannot_be_made(tmp_path, monkeypatch):
    config = load_config(None, state_dir=tmp_path, clock="event", model="own_experts:Mean")
    feed(config, TRAFFIC[:100])
    before = opened(config)
    with monkeypatch.context() as patch:
        patch.setattr(Mean, "__init__", lambda self: 1 / 0)
        assert feed(config, TRAFFIC[100:])[-1].faults
    assert "expert own_experts:Mean" not in changed(before, opened(config))


def test_an_own_expert_whose_load_raises_is_relearned(tmp_path, monkeypatch):
    config = load_config(None, state_dir=tmp_path, clock="event", model="own_experts:Mean")
    feed(config, TRAFFIC[:100])
    before = opened(config)
    monkeypatch.setattr(Mean, "load", lambda self, state: 1 / 0)
    assert (changed(before, opened(config)), aside(config)) == (set(), ["unreadable"])


def test_no_damaged_checkpoint_overwrites_another(tmp_path):
    config = load_config(None, state_dir=tmp_path, **SIMPLE)
    feed(config, TRAFFIC[:50])
    for number, path in enumerate(tmp_path.glob("checkpoints/*")):
        path.write_bytes(bytes([number]))
    opened(config)
    assert {path.read_bytes() for path in tmp_path.glob("checkpoints/damaged*")} == {b"\0", b"\1"}


def test_slow_relearning_keeps_to_its_time_and_takes_the_newest_slots(monkeypatch):
    now_s = [0.0]
    monkeypatch.setattr(relearning.time, "monotonic", lambda: now_s[0])
    starts_s, taken = range(T0, T0 + 1000 * HOUR, HOUR), []
    for start_s in relearning._in_time(starts_s, 30):
        now_s[0] += 0.5
        taken.append(start_s)
    assert 29 <= now_s[0] <= 30
    assert taken[-50:] == list(itertools.islice(starts_s, 950, None))


def test_a_rename_while_an_own_expert_cannot_be_made_has_it_relearn(tmp_path, monkeypatch):
    config = load_config(None, state_dir=tmp_path, clock="event", model="own_experts:Mean")
    feed(config, TRAFFIC[:100])
    with monkeypatch.context() as patch:
        patch.setattr(Mean, "__init__", lambda self: 1 / 0)
        renaming.rename(config, "interval", "new", merge=False, is_default=False)
    known = opened(config)["expert own_experts:Mean/json"].tobytes()
    assert (b'"new"' in known, b'"interval"' in known) == (True, False)
