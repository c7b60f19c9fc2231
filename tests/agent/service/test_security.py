"""TLS, secrets, guards and the shipped Mosquitto config. Guards are tested by refusal: nothing binds off loopback."""

import getpass
import json
import pickle
import ssl
import subprocess
import urllib.request
from pathlib import Path

import pytest
from agents import HOUR, T0, AgentProcess, feed, get, issued_until, query, results, send, simulated_traffic
from servers import InfluxDB, find_binary, make_certificate, wait_until

from metercast.agent.config import load_config
from metercast.agent.service.status.examination import examine
from metercast.connectors.domain.errors import InputError
from metercast.connectors.domain.grid import iso

ROOT = Path(__file__).parents[3]
SETTINGS = 'clock = "event"\nhorizon = "2h"\nmodel = "persistence"\n'
AWKWARD = "=a,b c/\"d'; DROP TABLE slots--/<b>é$%"


class GuardedInfluxDB(InfluxDB):
    """With TLS and a password."""

    def __init__(self, folder, password):
        super().__init__(folder)
        self.certificate, self.url = make_certificate(folder), self.url.replace("http:", "https:")
        file, key = self.certificate
        keys = f'auth-enabled = true\nhttps-enabled = true\nhttps-certificate = "{file}"\nhttps-private-key = "{key}"'
        self.config_file.write_text(self.config_file.read_text() + keys)
        passwords = urllib.request.HTTPPasswordMgrWithPriorAuth()
        passwords.add_password(None, self.url, "admin", password, is_authenticated=True)
        self._http = urllib.request.build_opener(
            urllib.request.ProxyHandler({}),
            urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=file)),
            urllib.request.HTTPBasicAuthHandler(passwords),
        )


@pytest.mark.skipif(not find_binary("influxd"), reason="influxd is not installed")
def test_over_tls_an_awkward_id_stays_text_and_no_secret_shows_anywhere(start_mosquitto, tmp_path):
    broker = start_mosquitto(password="sesame-mqtt", client_certificates=True)
    certificate, key = broker.client_certificate
    (tmp_path / "token").write_text("sesame-web\n")
    with GuardedInfluxDB(tmp_path / "influxdb", "sesame-influx") as influxdb:
        influxdb.query("CREATE USER admin WITH PASSWORD 'sesame-influx' WITH ALL PRIVILEGES")
        agent = AgentProcess(
            tmp_path / "agent",
            f'{SETTINGS}web.token_file = "../token"\n'
            f'[mqtt]\nurl = "{broker.url}"\nuser = "{broker.username}"\nca_file = "{broker.ca_file}"\n'
            f'cert_file = "{certificate}"\nkey_file = "{key}"\n'
            f'[influxdb]\nurl = "{influxdb.url}"\nuser = "admin"\nca_file = "{influxdb.certificate.file}"',
            {"METERCAST_MQTT__PASSWORD": "sesame-mqtt", "METERCAST_INFLUXDB__PASSWORD": "sesame-influx"},
        )
        with agent.running(), broker.listen("metercast/forecast/#") as forecasts:
            send(broker, [(f"metercast/in/{AWKWARD}", {"ts": T0 + n * HOUR, "energy_kwh": 2}) for n in (1, 2)])
            points = wait_until(lambda: influxdb.query("SELECT * FROM load"))
            assert (AWKWARD, 2) in [(point["meter"], point["kw"]) for point in points]
            wait_until(lambda: f"metercast/forecast/{AWKWARD}" in [message.topic for message in forecasts])
            assert (AWKWARD, 2) in query(agent.state_dir, "SELECT meter, kw FROM load")
            assert get(f"{agent.web_url}/metrics")[0] == 401
            code, metrics = get(f"{agent.web_url}/metrics", Authorization="Bearer sesame-web")
            status = agent.command("status", "--json")
            assert (code, status.returncode) == (200, 0), status.stdout
            assert agent.stop() == 0

        def findings(*changes):
            text = agent.config_file.read_text().replace("\nuser =", '\npassword = "sesame-wrong"\nuser =')
            for change in changes:
                text = text.replace(*map(str, change))
            (file := tmp_path / "agent/changed.toml").write_text(text)
            checks = {check.name: check for check in examine(file).checks}
            assert checks["broker"].level == checks["influxdb"].level == "problem"
            return checks["broker"].finding, checks["influxdb"].finding

        refused = findings()
        assert ("refused the connection" in refused[0], "answered 401" in refused[1]) == (True, True)
        distrusted = findings((broker.ca_file, certificate), (influxdb.certificate.file, certificate))
        assert all("CERTIFICATE_VERIFY_FAILED" in finding for finding in distrusted)
    state = [path.read_bytes().decode("latin-1") for path in agent.state_dir.rglob("*") if path.is_file()]
    assert "sesame" not in "".join([agent.log, metrics, status.stdout, status.stderr, *refused, *distrusted, *state])


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1", "localhost.example"])
def test_a_config_that_would_listen_off_loopback_needs_a_secret(host):
    web, mqtt = {"listen": f"{host}:8420"}, {"url": f"mqtt://{host}:1883", "embedded": True, "user": "u"}
    for empty in (None, ""):
        with pytest.raises(InputError, match="set token"):
            load_config(None, web=web | {"token": empty})
        with pytest.raises(InputError, match="set user and password"):
            load_config(None, mqtt=mqtt | {"password": empty})
    config = load_config(None, web=web | {"token": "sesame"}, mqtt=mqtt | {"password": "sesame"})
    assert "sesame" not in repr(config) + config.model_dump_json()


def test_a_ca_beside_a_url_without_tls_is_refused():
    for table in ("mqtt", "influxdb"):
        with pytest.raises(InputError, match="does not use TLS"):
            load_config(None, **{table: {"ca_file": "ca.pem"}})


def test_a_pickle_in_place_of_a_checkpoint_or_of_weights_is_never_loaded(tmp_path, caplog):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "loaded",)

    config = load_config(None, state_dir=tmp_path / "state", clock="event", model="persistence")
    feed(config, simulated_traffic(2))
    stored = results(config.state_dir)
    for path in (*config.state_dir.glob("checkpoints/*"), tmp_path / "weights.pt"):
        path.write_bytes(pickle.dumps(Trap()))
    feed(config, [])
    with pytest.raises(InputError, match=r"weights\.pt"):
        feed(load_config(None, state_dir=tmp_path / "other", shared={"weights": tmp_path / "weights.pt"}), [])
    assert not (tmp_path / "loaded").exists()
    assert "is damaged" in caplog.text
    assert results(config.state_dir) == stored


@pytest.fixture
def shipped_broker(mosquitto):
    """deploy/mosquitto, with only its paths and port changed. Every password is `sesame`."""
    mosquitto.stop()
    text = (ROOT / "deploy/mosquitto/mosquitto.conf").read_text().replace("listener 1883", f"listener {mosquitto.port}")
    text = text.replace("/etc/mosquitto/acl", str(ROOT / "deploy/mosquitto/acl"))
    for folder in ("/etc/mosquitto", "/var/lib/mosquitto"):
        text = text.replace(folder, str(mosquitto.folder))
    mosquitto.config_file.write_text(f"user {getpass.getuser()}\n{text}")
    (passwords := mosquitto.folder / "passwords").touch()
    for user in ("metercast", "meters", "weather", "operator", "viewer"):
        subprocess.run([find_binary("mosquitto_passwd"), "-b", passwords, user, "sesame"], check=True)

    def as_user(user):
        mosquitto.username, mosquitto.password = user, "sesame"
        return mosquitto

    mosquitto.start()
    return as_user


def test_the_shipped_mosquitto_config_keeps_a_backlog_and_grants_each_user_only_its_part(shipped_broker, tmp_path):
    broker = shipped_broker("meters")
    agent = AgentProcess(tmp_path / "agent", f'{SETTINGS}[mqtt]\nurl = "{broker.url}"')
    assert "refused the connection" in examine(agent.config_file).as_text()
    agent.config_file.write_text(f'{agent.config_file.read_text()}\nuser = "metercast"\npassword = "sesame"')
    readings = [("metercast/in/m", {"ts": T0 + 6 * n, "power_w": 500}) for n in range(1220)]
    forged = [("metercast/in/forged", {"ts": T0 + HOUR, "energy_kwh": 1})]
    with agent.running():
        assert agent.stop() == 0
        for user in ("viewer", "weather", "operator", "metercast"):
            send(shipped_broker(user), forged)
        for user in ("meters", "weather", "operator"):
            away = {"kind": "away", "start": T0, "end": T0 + HOUR}
            told = [(f"metercast/event/{user}", away), (f"metercast/input/{user}", {"ts": T0, "value": 1})]
            send(shipped_broker(user), told)
        send(shipped_broker("weather"), [("metercast/weather/default", {"ts": T0, "temperature": 3})])
        send(shipped_broker("meters"), [("metercast/weather/forged", {"ts": T0, "temperature": 3}), *readings])
        broker.restart()
        with shipped_broker("viewer").listen("#") as seen, shipped_broker("meters").listen("#") as overheard:
            agent.start()
            send(broker, [("metercast/forecast/forged", {}), ("metercast/status", "forged"), readings[-1]])
            wait_until(lambda: issued_until(agent.state_dir) == iso(T0 + 2 * HOUR))
            wait_until(lambda: any(m.topic == "metercast/forecast/m" and json.loads(m.payload) for m in seen))
            assert agent.stop() == 0
    assert {message.topic for message in seen} == {"metercast/status", "metercast/forecast/m", "metercast/totals/m"}
    assert {message.payload for message in seen if message.topic == "metercast/status"} == {b"online", b"offline"}
    assert overheard == []
    assert query(agent.state_dir, "SELECT meter, round(kw, 6), quality FROM load") == [("m", 0.5, "measured")] * 2
    assert query(agent.state_dir, "SELECT site FROM weather") == [("default",)]
    told = query(agent.state_dir, "SELECT meter FROM meter_events UNION ALL SELECT name FROM input_values")
    assert told == [("operator",)] * 2


def test_the_shipped_acl_lets_only_the_agent_raise_alerts_and_a_viewer_read_them(shipped_broker):
    topics = ["metercast/alert/tower/m", "metercast/alert//0", "metercast/alert"]
    with shipped_broker("viewer").listen("metercast/alert/#") as seen:
        for user in ("meters", "operator", "viewer", "metercast"):
            send(shipped_broker(user), [(topic, user) for topic in topics])
        wait_until(lambda: len(seen) >= len(topics))
    assert [(one.topic, json.loads(one.payload)) for one in seen] == [(topic, "metercast") for topic in topics]
