"""Listening to everything on a broker for a while."""

import contextlib
import time
from collections.abc import Callable, Iterable
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.reasoncodes import ReasonCode

from ....connectors.devices.victron import KeepAlive
from ....connectors.domain.errors import InputError
from ....connectors.domain.readings import Message
from ....connectors.mqtt.client import MqttSettings, make_client

_ANSWER_S = 10.0


def listen(
    settings: MqttSettings,
    seconds: float,
    hear: Callable[[Message], None],
    portals: Iterable[str] = (),
    on_tick: Callable[[float], None] = lambda left_s: None,
) -> None:
    """Ctrl-C ends it early. Nothing is published but Victron's request to read."""
    client, keep_alive = make_client(settings), KeepAlive(portals, learns=True)
    try:
        _subscribe(client, settings)

        def on_message(_: paho.Client, __: Any, received: paho.MQTTMessage) -> None:
            with contextlib.suppress(UnicodeDecodeError):
                message = Message(received.topic, bytes(received.payload), time.time(), received.retain)
                keep_alive.hear(message)
                hear(message)

        client.on_message = on_message
        until_s, tick_s = time.monotonic() + seconds, 0.0
        with contextlib.suppress(KeyboardInterrupt):
            while (now_s := time.monotonic()) < until_s:
                if now_s >= tick_s:
                    tick_s = now_s + 0.25
                    on_tick(until_s - now_s)
                    for topic, payload in keep_alive.due(now_s):
                        client.publish(topic, payload)
                if client.loop(0.1):
                    raise InputError(f"{settings.address} closed the connection: try again")
    finally:
        client.disconnect()


def _subscribe(client: paho.Client, settings: MqttSettings) -> None:
    address = settings.address
    answers: list[ReasonCode] = []
    client.on_connect = lambda _client, _data, _flags, code, _properties: answers.append(code)
    client.on_subscribe = lambda _client, _data, _id, codes, _properties: answers.extend(codes)

    def is_granted() -> bool:
        until_s = time.monotonic() + _ANSWER_S
        while not answers:
            if (client.loop(0.1) or time.monotonic() > until_s) and not answers:
                raise InputError(f"{address} does not answer as an MQTT broker: check the port, and TLS (mqtts://)")
        return not answers.pop().is_failure

    try:
        client.reconnect()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot connect to {address}: {error}. Check that the broker runs, and --url") from None
    if not is_granted():
        raise InputError(f"{address} refused the connection: check --user and --password")
    client.subscribe("#")
    if not is_granted():
        raise InputError(f"{address} does not let this user subscribe to #: check its ACL")
