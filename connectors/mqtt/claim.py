"""A shard's claim at the broker, which keeps a second copy of it, on whatever disk, from writing too.

The claim is a retained token, which the holder's last will clears. The broker puts claims in order, and the last wins.
"""

import json
import secrets
import threading
from typing import Any

import paho.mqtt.client as paho

from ..domain.errors import UnavailableError
from ..store.database import Database
from .client import MqttSettings, connect_now, make_client

_KEY = "claims"
_KEPT = 4
_ANSWER_S = 5.0


class Claim:
    """A state may take over from its own earlier runs, whose end the broker may not have noticed yet."""

    def __init__(self, settings: MqttSettings, status_topic: str, database: Database) -> None:
        self._settings, self._topic = settings, f"{status_topic}/claim"
        self._token = secrets.token_hex(8)
        self._earlier: list[str] = json.loads(database.get(_KEY, "[]"))
        database.put(_KEY, json.dumps([*self._earlier[-_KEPT:], self._token]))
        self._client: paho.Client | None = None
        self._holder = ""
        self._knows_holder = False  # any retained claim has come on this connection
        self._settled = threading.Event()
        self._is_held = self._is_lost = False

    def acquire(self) -> None:
        """Raises `UnavailableError` if it cannot be had now."""
        self._settled.clear()
        self._is_lost = False
        self._client = client = make_client(self._settings, f"metercast-claim-{self._token}")
        client.will_set(self._topic, b"", qos=1, retain=True)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_message = self._on_message
        address = self._settings.address
        connect_now(client, address)
        client.loop_start()
        self._settled.wait(_ANSWER_S)
        if self._is_held:
            return
        self.close()
        if self._is_lost:
            raise UnavailableError(
                f"another copy of this shard is running. If none is, clear the retained message on {self._topic}"
            )
        raise UnavailableError(f"the broker at {address} does not answer on {self._topic}: check [mqtt], and its ACL")

    def is_alive(self) -> bool:
        """False once another copy has taken over."""
        return not self._is_lost

    def check(self) -> None:
        if not self._is_held:
            raise UnavailableError("the broker does not confirm that this is the only copy of the shard")

    def close(self) -> None:
        client, self._client = self._client, None
        if client is None:
            return
        client.on_message = None
        if self._is_held and not (cleared := client.publish(self._topic, b"", qos=1, retain=True)).rc:
            cleared.wait_for_publish(1)
        self._is_held = False
        client.disconnect()
        client.loop_stop()

    def _on_connect(self, client: paho.Client, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if not reason.is_failure:
            self._holder, self._knows_holder = "", False
            client.subscribe(self._topic, 1)
            client.publish(self._topic, f"?{self._token}", qos=1)  # its echo follows the retained claim

    def _on_disconnect(self, *_: Any) -> None:
        self._is_held = False

    def _on_message(self, client: paho.Client, _data: Any, message: paho.MQTTMessage) -> None:
        text = message.payload.decode(errors="replace")
        if text == f"?{self._token}":
            self._knows_holder = True
        elif text.startswith("?"):
            return
        else:
            self._holder = text
        if not self._knows_holder or self._is_lost:
            return
        if self._holder in ("", *self._earlier):
            client.publish(self._topic, self._token, qos=1, retain=True)
        else:
            self._is_held = self._holder == self._token
            self._is_lost = not self._is_held
            self._settled.set()
