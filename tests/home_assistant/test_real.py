"""Against Home Assistant Core itself, with a year in its recorder. It takes minutes, so it runs only on request.

HOME_ASSISTANT_PYTHON names a Python that has `homeassistant`, `paho-mqtt` and the recorder's requirements.
HOME_ASSISTANT_HISTORY may name a file for `solar_home.measured`. Without it, the home is simulated.
"""

import json
import os
import subprocess
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
import solar_home
from agents import AgentProcess, get
from manual import CLI
from servers import free_port, wait_until

from metercast.connectors.store.reader import Reader

PYTHON, HISTORY = os.environ.get("HOME_ASSISTANT_PYTHON"), os.environ.get("HOME_ASSISTANT_HISTORY")
SENSORS = ("sensor.metercast_home_energy_tomorrow", "sensor.metercast_solar_pv_tomorrow")


@contextmanager
def running(folder):
    process = subprocess.Popen([PYTHON, Path(solar_home.__file__).with_name("real_home_assistant.py"), folder])
    try:
        wait_until((folder / "token").exists, 900)
        yield
    finally:
        process.terminate()
        process.wait(120)


@pytest.mark.skipif(not PYTHON, reason="HOME_ASSISTANT_PYTHON is not set")
@pytest.mark.parametrize("way", ["rest", "mqtt"])
def test_init_and_run_give_trained_sensors_that_outlast_restarts(way, tmp_path, request):
    starts_s = int(time.time()) // 3600 * 3600 + 1800 * np.arange(-365 * 48, 2 * 48)
    home_kw, pv_kw = solar_home.measured(HISTORY, starts_s) if HISTORY else solar_home.simulated(starts_s)
    kw = {name: values.tolist() for name, values in solar_home.counters(starts_s, home_kw, pv_kw).items()}
    port, broker = free_port(), request.getfixturevalue("mosquitto").port if way == "mqtt" else None
    (tmp_path / "home.json").write_text(
        json.dumps({"port": port, "broker": broker, "start_s": int(starts_s[0]), "kw": kw})
    )
    url, token, agent = f"http://127.0.0.1:{port}", tmp_path / "token", AgentProcess(tmp_path / "agent", "")

    def tomorrows_kwh():
        time.sleep(1)
        try:
            answers = (get(f"{url}/api/states/{name}", Authorization=f"Bearer {token.read_text()}") for name in SENSORS)
            return [float(json.loads(text)["state"]) for _, text in answers]
        except (OSError, ValueError, KeyError):
            return None

    try:
        with running(tmp_path):
            words = ["--home-assistant", url, "--token-file", str(token), "--out", str(agent.config_file), "--force"]
            assert not CLI.main(["init", *words], standalone_mode=False)
            began_s = time.monotonic()
            agent.start(until="reading the history")
            forecast_kwh = wait_until(tomorrows_kwh, 900)
            cpu_s = sum(psutil.Process(agent.process.pid).cpu_times()[:2])
            print(f"{forecast_kwh} kWh after {time.monotonic() - began_s:.0f} s, and {cpu_s:.0f} s of CPU")
        with running(tmp_path):
            wait_until(tomorrows_kwh, 300)
            agent.kill()
            agent.start(until="connected to Home Assistant")
            assert agent.stop() == 0
    finally:
        agent.kill()

    assert (agent.log.count("Imported"), token.read_text() in agent.log) == (1, False)
    with closing(Reader(agent.state_dir)) as reader:
        is_stored = (starts_s >= starts_s[0] + 3600) & (starts_s < reader.until_s())
        for meter, truth_kw, kwh in zip(("home", "solar"), (home_kw, pv_kw), forecast_kwh, strict=True):
            assert sum(slot.kw for slot in reader.history(meter)) == pytest.approx(truth_kw[is_stored].sum(), abs=0.1)
            assert kwh == pytest.approx(truth_kw[is_stored][-14 * 48 :].sum() / 28, rel=0.4)
