"""How the running agent is doing: for the web server from memory, and for `metercast status` through the state."""

import json
import time
from collections.abc import Sequence

from ...connectors.mqtt.inbox import Inbox
from ...connectors.sinks.delivery import Delivery
from ...connectors.store.database import Database
from ...connectors.web.context import Health, Vitals

_STALLED_S = 600.0  # far longer than the largest fleet needs for one closing
_NOTE_EVERY_S = 2.0


class Pulse:
    """The main thread calls `beat`; any thread may call `vitals`."""

    def __init__(self, database: Database, deliveries: Sequence[Delivery]) -> None:
        self.web_url: str | None = None
        self.waiting_for: str | None = None  # what keeps it from starting
        self._database, self._deliveries = database, deliveries
        self._inbox: Inbox | None = None
        self._messages = 0
        self._beat_s = time.monotonic()
        self._note, self._noted_at_s = "", self._beat_s

    def beat(self, inbox: Inbox, messages: int) -> None:
        is_first = self._inbox is None
        self._inbox = inbox
        self._messages += messages
        self.still_working()
        if is_first or self._beat_s - self._noted_at_s > _NOTE_EVERY_S:
            self.leave_note()

    def still_working(self) -> None:
        self._beat_s = time.monotonic()

    def vitals(self) -> Vitals:
        sinks = {delivery.sink.name: delivery.status for delivery in self._deliveries}
        health: Health
        if self._inbox is None:
            health = "starting"
        elif time.monotonic() - self._beat_s > _STALLED_S:
            health = "stalled"
        elif not self._inbox.online:
            health = "offline"
        else:
            health = "degraded" if any(status.problem for status in sinks.values()) else "ok"
        return Vitals(health, bool(self._inbox and self._inbox.online), self._messages, sinks)

    def leave_note(self) -> None:
        """It is written only when it differs, since flash wears."""
        problems = {delivery.sink.name: delivery.status.problem for delivery in self._deliveries}
        problems["broker"] = self._inbox.problem if self._inbox else self.waiting_for
        note = json.dumps({"starting": self._inbox is None, "web": self.web_url, "problems": problems})
        if note != self._note:
            self._database.put("agent", note)
        self._note, self._noted_at_s = note, time.monotonic()
