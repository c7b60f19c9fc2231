"""The add-on's files, and its start script against a stand-in. Neither the Supervisor nor Docker runs here."""

import http.client
import json
import os
import re
import subprocess
import sys
import tomllib
from contextlib import closing
from pathlib import Path

import pytest
import yaml
from agents import get
from home_assistant import TOKEN, HomeAssistant
from servers import free_port, wait_until

ROOT = Path(__file__).parents[2]
ADD_ON = ROOT / "deploy/home-assistant/metercast"
# What the Supervisor's schema allows for the keys that are used. It drops any other key without a word.
RULES = {
    **dict.fromkeys(("name", "description", "version", "panel_icon"), lambda value: isinstance(value, str)),
    **dict.fromkeys(("homeassistant_api", "ingress"), lambda value: value is True),
    **dict.fromkeys(("options", "schema"), lambda value: value == {}),
    "slug": lambda value: re.fullmatch(r"[-_.A-Za-z0-9]+", value),
    "arch": lambda value: {*value} <= {"aarch64", "amd64"},
    "startup": lambda value: value in ("initialize", "system", "services", "application", "once"),
    "ingress_port": lambda value: 0 < value < 65_536,
    "backup": lambda value: value in ("hot", "cold"),
    "timeout": lambda value: 10 <= value <= 300,
    "map": lambda value: all(one["type"] == "addon_config" and {*one} <= {"type", "read_only"} for one in value),
}


def test_the_assembled_repository_fits_the_supervisors_rules_and_holds_what_its_image_copies(tmp_path):
    subprocess.run([ADD_ON.parent / "assemble.sh", out := tmp_path / "out"], check=True)
    (found,) = [path for path in out.rglob("config.*") if path.suffix in (".yaml", ".yml", ".json")]
    config = yaml.safe_load(found.read_text())
    assert [key for key, value in config.items() if not RULES[key](value)] == []
    assert config.keys() >= {"name", "version", "slug", "description", "arch"}
    assert yaml.safe_load((out / "repository.yaml").read_text())["name"]
    assert (
        config["version"] == tomllib.loads((found.parent / "source/pyproject.toml").read_text())["project"]["version"]
    )
    assert f":{config['ingress_port']}}}" in (found.parent / "run.sh").read_text()
    copied = re.findall(r"^COPY (\S+)", (found.parent / "Dockerfile").read_text(), re.MULTILINE)
    assert [(found.parent / name).exists() for name in copied] == [True] * 3


def ask_from(address, port, host="homeassistant.local"):
    with closing(http.client.HTTPConnection("127.0.0.1", port, source_address=(address, 0), timeout=60)) as link:
        link.request("GET", "/", headers={"Host": host})
        answer = link.getresponse()
        return answer.status, answer.headers["Content-Security-Policy"].rpartition("; ")[2]


def test_the_start_script_alone_gives_sensors_that_return_after_a_restart(tmp_path):
    port, home, log = free_port(), HomeAssistant(days=2), tmp_path / "log"
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "SUPERVISOR_TOKEN": TOKEN,
        "ADDON_CORE": home.url,
        "ADDON_CONFIG": str(tmp_path),
        "ADDON_DATA": str(tmp_path),
        "ADDON_LISTEN": f"127.0.0.1:{port}",
        "ADDON_INGRESS": "127.0.0.2",
        "METERCAST_AUTO__EXPERTS": '["profile"]',
    }

    def sensors():
        return wait_until(lambda: "sensor.metercast_solar_pv_tomorrow" in home.states and home.states, 180)

    with log.open("w") as file:
        home.__enter__()
        agent = subprocess.Popen(["sh", ADD_ON / "run.sh"], env=environment, stdout=file, stderr=file)
        try:
            states = sensors()
            home.__exit__()
            wait_until(lambda: "filled in afterwards" in log.read_text())
            home.__enter__()
            assert sensors()["sensor.metercast_home_energy"]["a"]["results"]
            wait_until(lambda: home.states.get("binary_sensor.metercast_problem", {}).get("s") == "off", 60)
            assert ask_from("127.0.0.2", port) == (200, "frame-ancestors 'self'")
            assert ask_from("127.0.0.1", port) == (403, "frame-ancestors 'none'")
            body = json.loads(get(f"http://127.0.0.1:{port}/api/v1/emhass?meter=home&pv=solar")[1])
            periods = json.loads(get(f"http://127.0.0.1:{port}/api/v1/solar?meter=solar")[1])["detailedForecast"]
            agent.terminate()
            assert agent.wait(60) == 0
        finally:
            agent.kill()
            home.__exit__()

    assert 10 < float(states["sensor.metercast_home_energy_tomorrow"]["s"]) < 18  # the simulated home uses 12.8 kWh
    today = states["sensor.metercast_solar_pv_today"]
    kw = [period["pv_estimate"] for period in today["a"]["detailedForecast"]]
    assert (sum(kw) / 2, kw[:6]) == (pytest.approx(float(today["s"]), abs=1e-3), [0] * 6)
    assert periods[0]["period_start"][11:16] == "00:00"
    assert (
        body["load_power_forecast"].keys() == body["pv_power_forecast"].keys() == body["pv_power_forecast_p10"].keys()
    )
    assert max(len(json.dumps(state["a"])) for state in states.values()) < 16_384
    assert " ERROR " not in log.read_text()
    assert [path for path in tmp_path.rglob("*") if path.is_file() and TOKEN.encode() in path.read_bytes()] == []
