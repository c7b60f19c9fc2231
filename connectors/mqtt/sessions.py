"""Opening and ending persistent sessions at the broker, for agents that are not running."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import paho.mqtt.client as paho

from ..domain.errors import UnavailableError
from .client import MqttSettings, connect_now, make_client
from .subscribing import subscribe

_TIMEOUT_S = 30.0


def open_session(settings: MqttSettings, client_id: str, topics: Sequence[str]) -> None:
    """From now on, the broker queues these topics for this client. An earlier session of that id is dropped."""
    end_session(settings, client_id)
    with _connected(settings, client_id, persistent=True) as client:
        granted: list[object] = []
        client.on_subscribe = lambda *_: granted.append(True)
        packets = subscribe(client, topics)
        _wait(client, lambda: len(granted) == len(packets), settings)


def end_session(settings: MqttSettings, client_id: str, status_topic: str | None = None) -> None:
    with _connected(settings, client_id, persistent=False) as client:
        if status_topic:
            _wait(client, client.publish(status_topic, b"", qos=1, retain=True).is_published, settings)


@contextmanager
def _connected(settings: MqttSettings, client_id: str, *, persistent: bool) -> Iterator[paho.Client]:
    client = make_client(settings, client_id, persistent=persistent)
    client.manual_ack_set(True)  # what comes meanwhile stays in the queue
    connect_now(client, settings.address)
    try:
        _wait(client, client.is_connected, settings)
        yield client
    finally:
        client.disconnect()


def _wait(client: paho.Client, is_done: Callable[[], bool], settings: MqttSettings) -> None:
    until_s = time.monotonic() + _TIMEOUT_S
    while not is_done():
        if client.loop(0.1) or time.monotonic() > until_s:
            raise UnavailableError(f"the broker at {settings.address} refused the connection, or does not answer")
