import json
import os
import signal
import socket
import subprocess

import numpy as np
import pytest
from agents import get
from batches import make_forecasts
from equivalence import METERCAST
from rich.console import Console
from servers import wait_until

from metercast.agent.cli.demo import view
from metercast.agent.cli.demo.scene import Scene
from metercast.agent.cli.demo.simulator import Building
from metercast.connectors.mqtt.client import MqttSettings
from metercast.connectors.mqtt.publisher import Publisher


def test_the_demo_avoids_a_taken_port_publishes_forecasts_and_leaves_nothing_after_ctrl_c(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other:
        taken = str(other.getsockname()[1])
        command = [*METERCAST, "demo", "--port", taken, "--web-port", taken, "--duration", "60s"]
        environment = os.environ | {"TMPDIR": str(tmp_path), "METERCAST_STEP": "meant for a real agent"}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes) as demo:
            try:
                assert "simulated" in demo.stderr.readline()
                port = demo.stderr.readline().split(" -p ")[1].split()[0]
                page = demo.stderr.readline().split()[-1]
                assert "sign in with" in demo.stderr.readline()
                assert "forecast for 12 meters" in demo.stdout.readline()
                assert json.loads(get(f"{page}/page/status")[1])["simulated"]
                assert json.loads(get(f"{page}/api/v1/forecast?meter=demo")[1])["model"] == "auto"
                client, received = Publisher(MqttSettings(f"mqtt://127.0.0.1:{port}")), []
                client.connect()
                client.watch("metercast/forecast/demo/floor-1/flat-1a", received.append)
                assert len(json.loads(wait_until(lambda: received)[0].payload)["mean"]) == 48
                client.close()
                demo.send_signal(signal.SIGINT)
                assert (demo.communicate(timeout=30)[1], demo.returncode) == ("", 0)
            finally:
                demo.kill()
    assert not list(tmp_path.glob("metercast*")) + list(tmp_path.glob("state"))


def perfectly_forecast(building, slots):
    scene, actual_kw = Scene(building.meters), building.table(3).kw
    for number, loads in zip(range(slots), building.slots(), strict=False):
        forecasts = make_forecasts(building.meters[::-1], 24, loads.start_s + 3600, lag=24, state=1)
        forecasts.kw[:, :, 0] = actual_kw[number + 1 : number + 25, ::-1].T
        scene.add_loads(loads)
        scene.add_forecasts(forecasts)
    return scene.moment


def test_a_forecast_is_scored_against_its_own_meter_and_slot():
    np.testing.assert_allclose(perfectly_forecast(Building(desks=0), 30).gains(), np.ones(9), atol=1e-5)


@pytest.mark.parametrize(("width", "height", "slots"), [(80, 24, 1), (80, 24, 30), (160, 50, 30)])
def test_the_view_shows_every_meter_within_the_terminal(width, height, slots):
    building, console = Building(), Console(width=width, color_system=None)
    with console.capture() as capture:
        console.print(view.render(building, perfectly_forecast(building, slots), "footer", width, height))
    text = capture.get()
    assert len(text.splitlines()) <= height
    assert "simulated" in text
    assert "…" not in text
    assert all(meter.rpartition("/")[2] in text for meter in building.meters)
