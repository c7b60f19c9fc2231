"""amqtt's broker with one password, and mended where version 0.12 departs from MQTT 3.1.1.

The methods are private to amqtt, so a new version of it has to pass tests/connectors/test_broker.py first.
"""

import asyncio
import contextlib
import hmac
from dataclasses import dataclass, field
from typing import Any

from amqtt.adapters import BufferReader, ReaderAdapter, WriterAdapter
from amqtt.broker import Broker
from amqtt.errors import MQTTError
from amqtt.mqtt.connack import NOT_AUTHORIZED, ConnackPacket
from amqtt.mqtt.connect import ConnectPacket
from amqtt.plugins.base import BaseAuthPlugin
from amqtt.session import Session

_MQTT_3_1_1 = 4  # its protocol level
_TAKEOVER_S = 3.0
_KEEP_ALIVES = 1.5  # of silence, after which a client counts as gone (MQTT-3.1.2-24)


class PasswordPlugin(BaseAuthPlugin):  # type: ignore[misc]
    """Admits the one configured user, or anybody if there is no password."""

    @dataclass
    class Config:
        user: str = ""
        password: str = field(default="", repr=False)

    async def authenticate(self, *, session: Session) -> bool:
        user, password = self._get_config_option("user"), self._get_config_option("password")
        given = f"{session.username or ''}\0{session.password or ''}"
        return not password or hmac.compare_digest(given.encode(), f"{user}\0{password}".encode())


class _ImpatientReader(ReaderAdapter):  # type: ignore[misc]
    """Cuts the connection of a silent client. amqtt takes that for a lost network, and publishes the will."""

    def __init__(self, reader: ReaderAdapter, writer: WriterAdapter, silence_s: float) -> None:
        self._reader, self._writer, self._silence_s = reader, writer, silence_s

    async def read(self, n: int = -1) -> Any:
        # Not `close`, which would wait for ever to send what a dead client has not taken.
        cut = asyncio.get_running_loop().call_later(self._silence_s, self._writer._writer.transport.abort)
        try:
            return await self._reader.read(n)
        finally:
            cut.cancel()

    def feed_eof(self) -> None:
        self._reader.feed_eof()


class MendedBroker(Broker):  # type: ignore[misc]
    async def _handle_client_session(
        self, reader: ReaderAdapter, writer: WriterAdapter, session: Session, *rest: Any
    ) -> None:
        if session.keep_alive:
            reader = _ImpatientReader(reader, writer, _KEEP_ALIVES * session.keep_alive)
            session.keep_alive = 0  # amqtt's own timeout only begins the read again, which would start ours over
        await super()._handle_client_session(reader, writer, session, *rest)

    async def _initialize_client_session(
        self, reader: ReaderAdapter, writer: WriterAdapter, remote_address: str, remote_port: int
    ) -> Any:
        # amqtt would hand over or delete the session of this client id first, and only then look at the password.
        try:
            connect = await ConnectPacket.from_stream(reader)
            if connect.proto_level == _MQTT_3_1_1:  # amqtt refuses any other, and says why
                await self._check_password(connect, writer)
                await self._end_connection(connect.client_id)
        except MQTTError:
            await writer.close()
            raise
        again = BufferReader(connect.to_bytes())
        return await super()._initialize_client_session(again, writer, remote_address, remote_port)

    async def _check_password(self, connect: ConnectPacket, writer: WriterAdapter) -> None:
        applicant = Session()
        applicant.username, applicant.password = connect.username, connect.password
        if not await self._authenticate(applicant, self.listeners_config["default"]):
            await ConnackPacket.build(0, NOT_AUTHORIZED).to_stream(writer)
            raise MQTTError("not authorized")

    async def _end_connection(self, client_id: str) -> None:
        """If the old connection ended after the new one began, it would mark their session as away."""
        session, handler = self._sessions.get(client_id, (None, None))
        if session and session.transitions.is_connected():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TAKEOVER_S):
                    await self._stop_handler(handler)
                    while session.transitions.is_connected():
                        await asyncio.sleep(0.01)

    async def _publish_session_retained_messages(self, session: Session) -> None:
        # These were queued for a client that was away. amqtt would flag them as retained, and so as of unknown age.
        handler, queue = self._get_handler(session), session.retained_messages
        queued = [queue.get_nowait() for _ in range(queue.qsize())]
        sending = (handler.mqtt_publish(one.topic, one.data, one.qos, retain=False) for one in queued)
        await asyncio.gather(*sending, return_exceptions=True)

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        # amqtt would send each new client the retained messages that match any other client's subscriptions.
        if any(subscriber is session for subscriber, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)
