"""`metercast init`, and then the agent, against a real Mosquitto and simulated devices."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from agents import query
from devices import SIMULATED, encode, moments
from servers import free_port, wait_until
from typer.testing import CliRunner

from metercast.agent.cli import build_app
from metercast.agent.config import load_config
from metercast.agent.service import process as service
from metercast.connectors.devices.victron import KeepAlive
from metercast.connectors.domain.errors import InputError
from metercast.connectors.domain.readings import Message
from metercast.connectors.mqtt.inbox import Inbox

LOADS_W = {name: 720 + 360 * index for index, name in enumerate(SIMULATED)}
VICTRON = "victron-c0ffee123456"


def init(*arguments):
    return CliRunner().invoke(build_app(), ["init", *map(str, arguments)], catch_exceptions=False).stdout


def publish(client, now, asked):
    """Every device's messages for the moment that `now` gives. The Victron system is silent until it is asked."""
    for name, simulated in SIMULATED.items():
        for topic, payload in simulated.send(now(name)).items() if asked or name != VICTRON else ():
            client.publish(topic, encode(payload))


@contextmanager
def in_background(work):
    stop = threading.Event()
    with ThreadPoolExecutor(1) as threads:
        running = threads.submit(work, stop)
        try:
            yield
        finally:
            stop.set()
            running.result(60)


def test_init_and_then_run_give_the_load_of_every_family(mosquitto, tmp_path, monkeypatch):
    file = tmp_path / "metercast.toml"
    monkeypatch.setenv("TZ", "Europe/Berlin")
    mosquitto.publish("N/c0ffee123456/system/0/Serial", {"value": "c0ffee123456"}, retain=True)
    with mosquitto.client() as client, mosquitto.listen("R/#") as asked:

        def chatter(stop):
            while not stop.wait(0.2):
                publish(client, lambda name: next(moments(time.time(), [LOADS_W[name]])), asked)
                client.publish("metercast/in/flat", '{"power_w": 55}')

        with in_background(chatter):
            shown = init("--url", mosquitto.url, "--duration", "2s", "--out", file)
        rows = {line.split()[0]: line for line in shown.splitlines() if line}
        assert all(f" {w:,} W" in rows[name] for name, w in (LOADS_W | {"flat": 55}).items()), shown
        config = load_config(file, model="persistence", step="5m", web={"enabled": False})
        assert {meter.id for meter in config.meters} == set(SIMULATED)

        # Ten minutes on the host's clock are played in a few seconds.
        start_s = (time.time() // 300 + 1) * 300
        now_s, steady, began_s = [start_s], time.monotonic, time.time()
        clock = type("Clock", (), {"time": lambda: now_s[0], "monotonic": lambda: steady() + now_s[0] - began_s})
        monkeypatch.setattr("metercast.agent.service.process.time", clock)
        monkeypatch.setattr("metercast.connectors.mqtt.inbox.Message", lambda *m: Message(m[0], m[1], now_s[0], m[3]))
        heard, accept = [], Inbox.receive
        monkeypatch.setattr(Inbox, "receive", lambda *call: heard.extend(group := accept(*call)) or group)
        monkeypatch.setattr("metercast.connectors.mqtt.inbox._LINGER_S", 0)
        asked.clear()
        with in_background(lambda stop: service.run(config, stop)):
            wait_until(lambda: asked, what="the keep-alive")
            series = {name: list(moments(start_s, [w, 2 * w, w], 300, 50)) for name, w in LOADS_W.items()}
            for tick in range(16):
                now_s[0] = start_s + 50 * tick
                publish(client, lambda name, tick=tick: series[name][tick], asked)
                client.publish(end := f"metercast/in/end-{tick}", "{}")
                wait_until(lambda end=end: heard[-1].message.topic == end if heard else False, what="the messages")
            sql = "SELECT meter, round(kw * 1000) FROM load WHERE quality = 'measured' ORDER BY meter, time"
            wait_until(lambda: len(query(config.state_dir, sql)) >= 2 * len(SIMULATED), 10, "two slots")
        assert query(config.state_dir, sql) == [(name, w * n) for name, w in sorted(LOADS_W.items()) for n in (1, 2)]
        assert asked[0].payload == b""
        assert {one.topic for one in asked} == {"R/c0ffee123456/keepalive"}
        assert b"suppress-republish" in asked[-1].payload
    assert config.timezone == "Europe/Berlin"


def test_the_keep_alive_asks_for_everything_once_after_each_connection():
    keep_alive = KeepAlive(["p"], learns=False)
    assert [[bool(payload) for _, payload in keep_alive.due(now_s)] for now_s in (0, 29, 30)] == [[False], [], [True]]
    keep_alive.start_over()
    assert list(keep_alive.due(31)) == [("R/p/keepalive", "")]


def test_a_password_is_written_only_when_asked_and_a_config_replaced_only_when_forced(start_mosquitto, tmp_path):
    broker, file = start_mosquitto(password="s3cret"), tmp_path / "config.toml"
    flags = ["--url", broker.url.replace("//", "//metercast:s3cret@"), "--duration", "1", "-o", file]
    shown = init(*flags)
    assert "s3cret" not in shown + file.read_text()
    assert "No meter was recognised" in shown
    assert "METERCAST_MQTT__PASSWORD" in shown
    with pytest.raises(InputError, match="--force"):
        init(*flags)
    init(*flags, "--force", "--save-password")
    assert load_config(file).mqtt.settings.password == "s3cret"
    assert file.stat().st_mode & 0o077 == 0
    with pytest.raises(InputError, match="--user and --password"):
        init("--url", broker.url, "-o", tmp_path / "other.toml")


def test_without_a_broker_nothing_is_written(tmp_path):
    with pytest.raises(InputError, match="cannot connect"):
        init("--url", f"127.0.0.1:{free_port()}", "-o", tmp_path / "config.toml")
    assert not list(tmp_path.iterdir())
