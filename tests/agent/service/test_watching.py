"""Health, metrics, logs and `metercast status`, of a real agent."""

import json
import shutil
import socket
import threading
import time
from types import SimpleNamespace

import pytest
from agents import HOUR, T0, AgentProcess, feed, get, issued_until, query, send, simulated_traffic
from servers import free_port, wait_until

from metercast.agent.config import load_config
from metercast.agent.service import process as service
from metercast.agent.service.pulse import Pulse
from metercast.agent.service.status.examination import examine
from metercast.connectors.domain.errors import InputError
from metercast.connectors.domain.grid import iso

SETTINGS = 'clock = "event"\nhorizon = "2h"\nmodel = "persistence"\n'


def checks(config_file):
    return {check.name: check for check in examine(config_file).checks}


def test_health_metrics_status_and_a_json_log_follow_what_happens(mosquitto, tmp_path):
    config = f'{SETTINGS}log_format = "json"\nmqtt.url = "{mosquitto.url}"\n[[meters]]\nid = "unplugged"'
    agent = AgentProcess(tmp_path / "agent", config)
    traffic = [("metercast/in/gone", {"ts": T0 + HOUR, "energy_kwh": 1}), *simulated_traffic(7)]
    traffic.append(("metercast/in/site/power", {"watts": 1}))
    with agent.running():
        send(mosquitto, traffic)
        wait_until(lambda: f"metercast_messages_total {len(traffic)}.0" in get(f"{agent.web_url}/metrics")[1])
        assert issued_until(agent.state_dir) == iso(T0 + 7 * HOUR)
        assert get(f"{agent.web_url}/healthz") == (200, '{"status":"ok"}')
        shown = agent.command("status", "--json")
        found = {check["name"]: check for check in json.loads(shown.stdout)["checks"]}
        assert shown.returncode == 0, shown.stdout
        assert agent.web_url in found["agent"]["finding"]
        assert found["meters"]["details"] == [{"meter": "gone", "last": iso(T0)}, {"meter": "unplugged", "last": None}]

        mosquitto.stop()
        wait_until(lambda: get(f"{agent.web_url}/healthz") == (503, '{"status":"offline"}'))
        assert checks(agent.config_file)["broker"].level == "problem"
        assert agent.stop() == 0
    mosquitto.start()
    shown = agent.command("status")
    assert shown.returncode == 1
    for words in ("not running", "metercast run", "accepts connections", "site/power: reason no_reading, count 1"):
        assert words in shown.stdout
    assert {json.loads(line)["level"] for line in agent.log.splitlines()} == {"info", "warning"}


def test_status_names_a_bad_config_a_missing_state_a_newer_one_and_a_full_disk(tmp_path, monkeypatch):
    file = tmp_path / "metercast.toml"
    file.write_text("horizont = 1")
    assert examine(file).exit_code == 2
    assert "did you mean 'horizon'" in examine(file).as_text()
    file.write_text(f'{SETTINGS}[mqtt]\nurl = "mqtt://127.0.0.1:{free_port()}"\nembedded = true')
    assert "none yet" in checks(file)["state"].finding
    assert not (tmp_path / "state").exists()

    feed(load_config(file), simulated_traffic(2))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2**20))
    assert (checks(file)["disk"].level, checks(file)["meters"].level) == ("problem", "ok")
    file.write_text(file.read_text().replace('"event"', '"wall"'))
    monkeypatch.setattr(time, "time", lambda: T0)
    assert "NTP" in checks(file)["closing"].advice
    query(tmp_path / "state", "PRAGMA user_version = 99")
    assert "upgrade" in checks(file)["state"].finding


def test_a_loop_that_has_stood_still_is_unhealthy(monkeypatch, tmp_path, request):
    pulse, now_s = Pulse(SimpleNamespace(put=lambda *_: None, folder=tmp_path), list), time.monotonic()
    request.addfinalizer(pulse.close)
    assert pulse.vitals().health == "starting"
    pulse.beat(SimpleNamespace(online=True, problem=None), 0)
    assert pulse.vitals().health == "ok"
    monkeypatch.setattr(time, "monotonic", lambda: now_s + 700)
    assert pulse.vitals().health == "stalled"


def test_a_taken_port_is_an_error_if_it_was_chosen_and_a_warning_if_not(mosquitto, tmp_path, caplog):
    stop = threading.Event()
    stop.set()
    with socket.create_server(("127.0.0.1", 0)) as other:
        web = {"listen": f"127.0.0.1:{other.getsockname()[1]}"}
        config = load_config(None, state_dir=tmp_path, model="persistence", mqtt={"url": mosquitto.url}, web=web)
        with pytest.raises(InputError, match=r"the port is taken.*web\.listen"):
            service.run(config, stop)
        as_default = type(config.web).model_construct(set(), **web)
        service.run(config.model_copy(update={"web": as_default}), stop)
        assert caplog.text.count("going on without the web server") == 1
        service.run(config.model_copy(update={"web": config.web.model_copy(update={"enabled": False})}), stop)
