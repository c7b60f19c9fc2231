"""How the running agent is doing: for the web server from memory, for `status` through the state, and for systemd."""

import json
import os
import socket
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress

from ...connectors.mqtt.inbox import Inbox
from ...connectors.sinks.delivery import Delivery
from ...connectors.store.database import Database
from ...connectors.store.lock import SignOfLife
from ...connectors.web.context import Health, Vitals

STALLED_S = 600.0  # far longer than the largest fleet needs for one closing
_NOTE_EVERY_S = 2.0
_SIGN_EVERY_S = 0.5


class Pulse:
    """The main thread calls `beat`; any thread may call `vitals`.

    A thread of its own gives the signs of life, so that a long closing is borne, but only while the beats go on.
    """

    def __init__(self, database: Database, deliveries: Callable[[], Sequence[Delivery]]) -> None:
        self.web_url: str | None = None
        self.waiting_for: str | None = None  # what keeps it from starting
        self.backup_problem: str | None = None
        self._database, self._deliveries = database, deliveries
        self._inbox: Inbox | None = None
        self._messages = 0
        self._beat_s = time.monotonic()
        self._note, self._noted_at_s = "", self._beat_s
        self._sign, self._stopping = SignOfLife(database.folder), threading.Event()
        self._gives_signs = self._sign.give()
        self._thread = threading.Thread(target=self._give_signs, name="pulse", daemon=True)
        self._thread.start()

    def beat(self, inbox: Inbox, messages: int) -> None:
        is_first = self._inbox is None
        self._inbox = inbox
        self._messages += messages
        self.still_working()
        if is_first or self._beat_s - self._noted_at_s > _NOTE_EVERY_S:
            self.leave_note()

    def resume(self, database: Database) -> None:
        """After a loan of the state, whose opening has cleared the note."""
        self._database, self._note = database, ""
        self.leave_note()

    def still_working(self) -> None:
        self._beat_s = time.monotonic()

    def vitals(self) -> Vitals:
        sinks = {delivery.sink.name: delivery.status for delivery in self._deliveries()}
        health: Health
        if self._inbox is None:
            health = "starting"
        elif self._is_stalled:
            health = "stalled"
        elif not self._inbox.online:
            health = "offline"
        else:
            health = "degraded" if any(status.problem for status in sinks.values()) else "ok"
        return Vitals(health, bool(self._inbox and self._inbox.online), self._messages, sinks)

    def leave_note(self) -> None:
        """It is written only when it differs, since flash wears."""
        problems = {delivery.sink.name: delivery.status.problem for delivery in self._deliveries()}
        problems["broker"] = self._inbox.problem if self._inbox else self.waiting_for
        facts = {"starting": self._inbox is None, "web": self.web_url, "pulse": self._gives_signs}
        note = json.dumps(facts | {"problems": problems, "backup": self.backup_problem})
        if note != self._note:
            self._database.put("agent", note)
        self._note, self._noted_at_s = note, time.monotonic()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()

    @property
    def _is_stalled(self) -> bool:
        return time.monotonic() - self._beat_s > STALLED_S

    def _give_signs(self) -> None:
        with closing(self._sign):
            while not self._stopping.wait(_SIGN_EVERY_S):
                if not self._is_stalled:
                    self._sign.give()
                    feed_the_watchdog()


def feed_the_watchdog() -> None:
    """That of systemd, if it has started this process with one."""
    address = os.environ.get("NOTIFY_SOCKET")
    if address and os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid()):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
            systemd.sendto(b"READY=1\nWATCHDOG=1", socket.MSG_DONTWAIT, address.replace("@", "\0", address[0] == "@"))
