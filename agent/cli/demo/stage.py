"""The demo's moving parts: a broker, the agent, and the simulated meters that publish to it."""

import secrets
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from ....connectors.domain.grid import DAY_S
from ....connectors.domain.slots import SlotLoads
from ....connectors.mqtt.broker import EmbeddedBroker, PortTakenError
from ....connectors.mqtt.client import STATUS_TOPIC, MqttSettings
from ....connectors.mqtt.publisher import Publisher
from ....connectors.store.database import Database
from ...config import Config
from ...past.replay import messages
from ...service import process
from . import story
from .scene import Scene
from .simulator import START_S, Building

FAST_UNTIL_S = START_S + 8 * DAY_S  # models need about a week before they have much to show
_POLL_S = 0.1


@dataclass(frozen=True)
class Stage:
    config: Config
    scene: Scene


@contextmanager
def running(
    building: Building, stop: threading.Event, *, port: int, web_port: int, speed: float, market: bool = False
) -> Iterator[Stage]:
    """Run until the block ends. If a part fails, it sets `stop`, and its error is raised on leaving."""
    parts: list[Future[None]] = []
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="metercast-demo-"))
        broker = _start_broker(port)
        stack.callback(broker.stop)
        # Not `load_config`: variables meant for a real agent must not lead simulated data into its database.
        table = {"step": building.step_s, "clock": "event", "state_dir": Path(folder)}
        bids = {"shortage_price": 0.15, "surplus_price": 0.05, "expected_price": 0.25, "gate_closure": "12:00"}
        table |= {"horizon": "48h", "bids": bids, "limit_kw": {story.SITE: story.limit_kw(building)}}
        web = {"listen": f"127.0.0.1:{_free_port(web_port)}", "write_token": secrets.token_urlsafe(9)}
        config = Config.model_validate(table | {"mqtt": {"url": str(broker.address)}, "web": web})
        with closing(Database(config.state_dir)) as database:  # for the page
            database.put("simulated", True)
        scene = Scene(building.meters)
        threads = stack.enter_context(ThreadPoolExecutor(2, "demo"))
        stack.callback(stop.set)
        jobs: list[Callable[[], None]] = [
            lambda: process.run(config, stop, scene.add_forecasts),
            lambda: _publish(building, config, scene, stop, speed, market),
        ]
        for job in jobs:
            parts.append(threads.submit(job))
            parts[-1].add_done_callback(lambda _: stop.set())
        yield Stage(config, scene)
    for part in parts:
        part.result()


def _start_broker(port: int) -> EmbeddedBroker:
    try:
        return EmbeddedBroker(MqttSettings(f"mqtt://127.0.0.1:{port or _free_port()}")).start()
    except PortTakenError:
        return EmbeddedBroker(MqttSettings(f"mqtt://127.0.0.1:{_free_port()}")).start()


def _free_port(wanted: int = 0) -> int:
    try:
        probe = socket.create_server(("127.0.0.1", wanted))
    except OSError:
        probe = socket.create_server(("127.0.0.1", 0))
    with probe:
        return int(probe.getsockname()[1])


def _publish(
    building: Building, config: Config, scene: Scene, stop: threading.Event, speed: float, market: bool
) -> None:
    online = threading.Event()
    with closing(Publisher(config.mqtt.settings)) as publisher:
        publisher.connect()
        publisher.watch(STATUS_TOPIC, lambda message: online.set() if message.payload == b"online" else None)
        while not online.wait(_POLL_S):
            if stop.is_set():
                return
        flats = messages(_paced_slots(building, scene, stop, speed), building.weather(), config)
        for message in story.woven_into(flats, building, clears_market=not market):
            publisher.publish(message.topic, message.payload)


def _paced_slots(building: Building, scene: Scene, stop: threading.Event, speed: float) -> Iterator[SlotLoads]:
    due_s = 0.0
    for loads in building.slots():
        # The newest slot closes only when a reading of the next arrives, so the agent is always one behind.
        while not stop.is_set() and not scene.wait_until_behind_by(2, _POLL_S):
            pass
        if stop.wait(max(0.0, due_s - time.monotonic())):
            return
        if loads.start_s >= FAST_UNTIL_S:
            due_s = time.monotonic() + building.step_s / speed
        scene.add_loads(loads)
        yield loads
