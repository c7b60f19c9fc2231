"""What durable ingest costs beside a bare paho subscriber that only parses JSON.

Needs `mosquitto`. Both subscribers drain the same queued QoS 1 messages, and CPU time is compared. Then
a whole `metercast run` takes six hours of readings, and its resident memory is read after each hour (Linux only).
"""

import json
import re
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from metercast.agent.config import load_config
from metercast.agent.service.connection import topics_of
from metercast.agent.service.core import Core
from metercast.agent.service.folders import open_store
from metercast.connectors.mqtt.client import MqttSettings, make_client
from metercast.connectors.mqtt.inbox import Inbox

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))
from agents import AgentProcess, query
from servers import Mosquitto, wait_until

METERS = 100
MESSAGES = 30_000
START_S = 1_772_409_600


def publish(broker: Mosquitto, numbers: range = range(MESSAGES)) -> None:
    """Simulated meters that report every 10 s. In the first hour no slot closes, so the models take no part."""
    with broker.client() as client:
        for number in numbers:
            payload = json.dumps({"ts": START_S + number // METERS * 10, "power_w": 400.5 + number % 97})
            sent = client.publish(f"metercast/in/tower/flat-{number % METERS}", payload, qos=1)
            if number % 1000 == 999:
                sent.wait_for_publish(60)


def bare_cpu_s(broker: Mosquitto) -> float:
    parsed = []
    client = make_client(MqttSettings(broker.url), "bare", persistent=True)

    def parse(_client, _data, message) -> None:
        parsed.append(bool(json.loads(message.payload)))
        if len(parsed) == MESSAGES:
            client.disconnect()

    client.on_message = parse
    client.reconnect()
    started_s = time.thread_time()
    client.loop_forever()
    return time.thread_time() - started_s


def agent_cpu_s(broker: Mosquitto, folder: Path) -> float:
    config = load_config(None, state_dir=folder, clock="event", mqtt={"url": broker.url})
    with closing(open_store(config, [])) as store:
        core = Core(config, store)
        with closing(Inbox(config.mqtt.settings, "agent", topics_of(config))) as inbox:
            started_s, received = time.thread_time(), 0
            while received < MESSAGES:
                group = inbox.receive(0.2)
                core.accept(group, inbox.acknowledge)
                received += len(group)
            cpu_s = time.thread_time() - started_s
        assert sum(len(entry.readings) for entry in store.journal.after(0)) == MESSAGES
    return cpu_s


def open_sessions(broker: Mosquitto) -> None:
    for name in ("bare", "agent"):
        client = make_client(MqttSettings(broker.url), name, persistent=True)
        client.on_subscribe = lambda client, *_: client.disconnect()
        client.reconnect()
        client.subscribe("metercast/in/#", qos=1)
        client.loop_forever()


def show_memory(folder: Path, hours: int = 6) -> None:
    per_hour = METERS * 360
    with Mosquitto(folder, large_queues=True) as broker:
        config = f'clock = "event"\nmqtt.url = "{broker.url}"'
        agent = AgentProcess(folder / "agent", config)
        try:
            agent.start()
            sent = 0
            for hour in range(1, hours + 1):
                total = hour * per_hour + 1000  # past the grace, so that the slot closes
                publish(broker, range(sent, total))
                sent, closed = total, [(hour,)]
                wait_until(lambda closed=closed: query(agent.state_dir, "SELECT count(*) FROM issues") == closed, 300)
                resident_kb = int(
                    re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{agent.process.pid}/status").read_text())[0]
                )
                print(f"after {sent:7,} messages: {resident_kb / 1024:.1f} MB resident", flush=True)
        finally:
            agent.kill()


def main() -> None:
    for in_flight in (20, 1000):
        options = f"max_queued_messages {2 * MESSAGES}\nmax_inflight_messages {in_flight}"
        with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder), extra_config=options) as broker:
            open_sessions(broker)
            publish(broker)
            bare_s, agent_s = bare_cpu_s(broker), agent_cpu_s(broker, Path(folder) / "state")
        print(
            f"{in_flight:4} in flight: bare {MESSAGES / bare_s:,.0f} and agent {MESSAGES / agent_s:,.0f} "
            f"messages a CPU-second, a ratio of {bare_s / agent_s:.2f}"
        )
    with tempfile.TemporaryDirectory() as folder:
        show_memory(Path(folder))


if __name__ == "__main__":
    main()
