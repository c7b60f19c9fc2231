"""States and trained models that a release wrote, from simulated meters. They stand for users' own: never remake one.

The states are as a crash would leave them, with entries in the journal after the checkpoint.
"""

import hashlib
import json
import zipfile
from pathlib import Path

from agents import simulated_traffic

from metercast.agent.config import Config, load_config

_TESTS = Path(__file__).parents[1]
_FILES = {
    # `auto` on a meter of each kind.
    "plain": ("support/state_v1.zip", "5baeaec27c902cf5"),
    # Nine days of groups, a meter that exports, day-ahead bids, and closings that wait for MQTT and InfluxDB.
    "market": ("released/state_v1_market.zip", "b3a295274ef1b72b"),
    # What `pretrain` and `train` wrote, their `means.json` on `loads.csv`, and a state in which they learn online.
    "models": ("released/models_v1.zip", "1175e936a94b8cbd"),
}


def unpack(name: str, folder: Path) -> tuple[Config, list[tuple[str, object]]]:
    """The config that the state ran under, and the messages that come next."""
    path, digest = _FILES[name]
    assert hashlib.sha256((_TESTS / path).read_bytes()).hexdigest().startswith(digest), f"{path} has been changed"
    with zipfile.ZipFile(_TESTS / path) as archive:
        archive.extractall(folder / "state" if name == "plain" else folder)
    if name != "plain":
        return load_config(folder / "metercast.toml"), json.loads((folder / "later.json").read_text())
    (folder / "metercast.toml").write_text('clock = "event"\nhorizon = "3h"\n[retention]\nforecasts = "2h"\n')
    return load_config(folder / "metercast.toml"), simulated_traffic(32)[-10:]
