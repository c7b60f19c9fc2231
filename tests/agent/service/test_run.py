"""`metercast run` as a real process, against real servers."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from agents import HOUR, T0, AgentProcess, issued_until, query, send, simulated_traffic
from servers import free_port, wait_until

from metercast.agent.config import load_config
from metercast.agent.service import process as service
from metercast.connectors.domain.grid import iso

FREE_PORT = {"listen": "127.0.0.1:0"}
SETTINGS = 'clock = "event"\nhorizon = "3h"\nmodel = "clsaf"\n'


@pytest.fixture
def make_agent(tmp_path):
    agents = []

    def make(config, environment=None):
        agents.append(AgentProcess(tmp_path / "agent", SETTINGS + config, environment))
        return agents[-1]

    yield make
    for agent in agents:
        agent.kill()


@contextmanager
def in_process(tmp_path, clock="event", **mqtt):
    stop, issued = threading.Event(), []
    settings = {"clock": clock, "model": "persistence", "step": "15m", "mqtt": mqtt, "web": FREE_PORT}
    config = load_config(None, state_dir=tmp_path / "state", **settings)
    agent = service.Service(config, stop, issued.append)
    with ThreadPoolExecutor(1) as threads:
        running = threads.submit(agent.run)
        try:
            wait_until(lambda: running.done() or (agent.inbox and agent.inbox.online))
            yield agent, issued
        finally:
            stop.set()
            running.result(60)


def test_it_starts_without_its_broker_then_uses_tls_and_a_password_and_survives_bad_messages(
    make_agent, start_mosquitto
):
    broker = start_mosquitto(password="open sesame", client_certificates=True)
    broker.stop()
    certificate, key = broker.client_certificate
    agent = make_agent(
        f'[mqtt]\nurl = "{broker.url}"\nuser = "{broker.username}"\nca_file = "{broker.ca_file}"\n'
        f'cert_file = "{certificate}"\nkey_file = "{key}"',
        {"METERCAST_MQTT__PASSWORD": "open sesame"},
    )
    agent.start(until="cannot connect")
    broker.start()
    wait_until(lambda: "online at" in agent.log)
    bad = [b"{", b"\xff\xfe", b"[" * 5000, b"x" * 300_000, b'{"watts": 1}'] * 20
    with broker.client() as client:
        for number, payload in enumerate(bad):
            client.publish(f"metercast/in/bad-{number}", payload, qos=1).wait_for_publish(30)
    send(broker, simulated_traffic(2))
    wait_until(lambda: issued_until(agent.state_dir) == iso(T0 + 2 * HOUR))
    assert agent.stop() == 0
    assert query(agent.state_dir, "SELECT sum(count) FROM meter_rejections") == [(len(bad),)]
    assert "'metercast/in/bad-3' (too_big)" in agent.log
    assert agent.log.count("rejected a message") < 40
    files = [agent.log_file, *(path for path in agent.state_dir.rglob("*") if path.is_file())]
    assert not any(b"sesame" in path.read_bytes() for path in files)


def test_it_hears_again_after_a_broker_without_persistence_restarts(mosquitto, tmp_path, caplog):
    caplog.set_level("INFO")

    def counter(minutes, total_kwh):
        send(mosquitto, [("metercast/in/m", {"ts": T0 + 60 * minutes, "total_kwh": total_kwh})])

    with in_process(tmp_path, url=mosquitto.url) as (_, issued):
        counter(0, 50.0)
        wait_until(lambda: query(tmp_path / "state", "SELECT * FROM journal"))
        mosquitto.restart()
        wait_until(lambda: caplog.text.count("online at") == 2)
        for minutes, total_kwh in [(15, 50.25), (30, 50.5), (32, 50.5)]:
            counter(minutes, total_kwh)
        wait_until(lambda: len(issued) == 2)
    assert query(tmp_path / "state", "SELECT kw, quality FROM load") == [(1.0, "measured")] * 2


def test_on_the_wall_clock_a_queued_backlog_is_metered_before_the_missed_slots_close(mosquitto, tmp_path, monkeypatch):
    def counter(minutes):
        return "metercast/in/m", {"ts": T0 + 60 * minutes, "total_kwh": 50 + minutes / 60}

    monkeypatch.setattr(time, "time", lambda: T0)
    with in_process(tmp_path, "wall", url=mosquitto.url):
        send(mosquitto, [counter(0)])
        wait_until(lambda: query(tmp_path / "state", "SELECT * FROM journal"))
    send(mosquitto, [counter(minutes) for minutes in range(1, 123)])
    monkeypatch.setattr(time, "time", lambda: T0 + 122 * 60)
    with in_process(tmp_path, "wall", url=mosquitto.url) as (_, issued):
        wait_until(lambda: len(issued) == 8)
    assert [forecasts.kw[0, 0, 0] for forecasts in issued] == pytest.approx([1] * 8)
    assert query(tmp_path / "state", "SELECT round(kw, 6), quality FROM load") == [(1, "measured")] * 8


def test_the_embedded_broker_serves_the_agent(tmp_path):
    with in_process(tmp_path, url=f"mqtt://127.0.0.1:{free_port()}", embedded=True) as (agent, _):
        wait_until(lambda: agent.inbox.caught_up)
