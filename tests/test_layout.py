"""What `make lint` cannot see from the source: the imports that happen by name, while the agent runs."""

import subprocess
import sys
from pathlib import Path

from metercast.models.lab.networks.kinds import KINDS
from metercast.models.registry import NETWORKS

_LIVE = """
import sys
from agents import feed, simulated_traffic
from metercast.agent.cli import build_app
from metercast.agent.config import load_config
from metercast.agent.service import process
from metercast.connectors.web import app
build_app()
assert feed(load_config(None, state_dir=sys.argv[1], clock="event"), simulated_traffic(26))
print([name for name in sys.modules if name.startswith("metercast") and "lab" in name.split(".")])
"""


def test_the_default_live_path_imports_nothing_of_the_lab(tmp_path):
    support = Path(__file__).with_name("support")
    done = subprocess.run([sys.executable, "-c", _LIVE, tmp_path], cwd=support, capture_output=True, text=True)
    assert done.stdout == "[]\n", done.stderr


def test_the_registry_names_each_of_the_labs_networks():
    assert KINDS.keys() == set(NETWORKS)
