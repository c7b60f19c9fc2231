"""A small MQTT broker inside the process, for sites that have none. It keeps nothing on disk."""

import asyncio
import contextlib
import errno
import logging
import threading
from concurrent.futures import Future
from typing import Any, Self

from amqtt.errors import BrokerError

from ..domain.errors import InputError
from ..domain.loopback import is_loopback
from .client import MqttSettings
from .mended_amqtt import MendedBroker, PasswordPlugin

_SESSION_EXPIRY_S = 600  # amqtt queues without limit for a client that is away
_STOP_S = 3.0


class PortTakenError(InputError):
    """Another program listens at the broker's address."""


class EmbeddedBroker:
    """Listens at the settings' URL, with their user and password. Use `with`, or `start` and `stop`."""

    def __init__(self, settings: MqttSettings) -> None:
        self.address = settings.address
        if self.address.scheme != "mqtt":
            raise InputError("the embedded broker needs a url that begins with mqtt://")
        if not settings.password and not is_loopback(self.address.host):
            raise InputError(
                f"other machines could reach an embedded broker at {self.address}: set mqtt.user and mqtt.password"
            )
        bind = f"{self.address.host}:{self.address.port}"  # amqtt would look an IPv6 address up with its brackets
        credentials = {"user": settings.user or "", "password": settings.password or ""}
        self._config: dict[str, Any] = {
            "listeners": {"default": {"type": "tcp", "bind": bind}},
            "plugins": {f"{PasswordPlugin.__module__}.{PasswordPlugin.__name__}": credentials},
            "session_expiry_interval": _SESSION_EXPIRY_S,
        }
        self._started: Future[tuple[asyncio.AbstractEventLoop, asyncio.Event]] = Future()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), name="broker", daemon=True)

    def start(self) -> Self:
        """Returns once clients can connect."""
        for name in ("amqtt", "transitions"):  # they log a traceback whenever a client just goes away
            logging.getLogger(name).setLevel(logging.CRITICAL)
        self._thread.start()
        try:
            self._started.result()
        except BrokerError as error:
            cause = error.__cause__ or error
            if getattr(cause, "errno", None) == errno.EADDRINUSE:
                raise PortTakenError(
                    f"cannot start the embedded broker: {self.address} is taken. If a broker already runs there, "
                    "set mqtt.embedded = false; if not, choose another port in mqtt.url"
                ) from None
            raise InputError(f"cannot start the embedded broker at {self.address}: {cause}") from None
        return self

    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def stop(self) -> None:
        if self._thread.is_alive() and not self._started.exception():
            loop, stopping = self._started.result()
            with contextlib.suppress(RuntimeError):  # the loop has ended meanwhile
                loop.call_soon_threadsafe(stopping.set)
            self._thread.join(_STOP_S + 1)

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    async def _serve(self) -> None:
        loop, stopping = asyncio.get_running_loop(), asyncio.Event()
        loop.set_exception_handler(lambda _, context: logging.getLogger(__name__).debug("%s", context["message"]))
        try:
            broker = MendedBroker(self._config)
            await broker.start()
        except Exception as error:
            self._started.set_exception(error)
            return
        self._started.set_result((loop, stopping))
        await stopping.wait()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(broker.shutdown(), _STOP_S)
