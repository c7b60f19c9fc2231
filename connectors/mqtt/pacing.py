"""Publishing history no faster than the agent takes it in.

A broker acknowledges a message at once, and then silently drops what a slow subscriber's queue cannot hold: in
Mosquitto, all beyond 1,000 messages. The only sign of the agent's progress is its forecasts. One that starts at time T
shows that the agent has read everything stamped up to T plus its grace.
"""

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from datetime import datetime
from typing import NamedTuple

import orjson
import paho.mqtt.client as paho

from .client import FORECAST_TOPIC, STATUS_TOPIC
from .publisher import Publisher

WINDOW = 500  # messages that may be on their way to the agent
STEADY_RATE = 1000  # messages a second, where forecasts cannot tell how far the agent is


class Timed(NamedTuple):
    time_s: float  # how far it moves an event clock; never less than in the message before
    topic: str
    payload: bytes
    retain: bool = False


class Patience(NamedTuple):
    """How long to wait, in seconds."""

    status_s: float = 1.0
    first_forecast_s: float = 30.0
    forecast_s: float = 180.0  # a model's warm-up can hold up one closing for long


class Pacer:
    """Sends through a connected publisher. With no agent on the broker, it never waits."""

    def __init__(
        self,
        publisher: Publisher,
        *,
        step_s: int,
        grace_s: int,
        note: Callable[[str], None],
        patience: Patience | None = None,
    ) -> None:
        self.agent_seen = False
        self._publisher = publisher
        self._step_s, self._grace_s = step_s, grace_s
        self._note, self._patience = note, patience or Patience()
        self._changed = threading.Condition()
        self._sent_s: deque[float] = deque(maxlen=WINDOW)
        self._first_s = math.inf
        self._reached_s = -math.inf  # the start of the newest forecast issued while we listened
        self._retained_s = -math.inf  # and of the newest one from before
        self._gave_up = False

    def look_for_agent(self) -> bool:
        self._publisher.watch(f"{STATUS_TOPIC}/#", self._on_status)
        self._publisher.watch(f"{FORECAST_TOPIC}/#", self._on_forecast)
        with self._changed:
            return self._changed.wait_for(lambda: self.agent_seen, self._patience.status_s)

    def send(self, message: Timed) -> None:
        if self.agent_seen and not self._wait_for_agent(self._has_room):
            time.sleep(1 / STEADY_RATE)
        self._first_s = min(self._first_s, message.time_s)
        self._sent_s.append(message.time_s)
        self._publisher.publish(message.topic, message.payload, retain=message.retain)

    def finish(self) -> bool:
        """Wait for the forecasts that are still due. Returns whether an agent has kept up to the end."""
        self._publisher.flush()
        if not self.agent_seen or not self._sent_s:
            return False
        self._wait_for_agent(lambda: False)
        if self._retained_s >= self._sent_s[-1] - self._grace_s - 1:
            self._note("the agent had already passed these times: start it with a new state_dir to forecast them")
            return False
        return not self._gave_up and self._reached_s > -math.inf

    def _has_room(self) -> bool:
        return len(self._sent_s) < WINDOW or self._sent_s[0] <= self._reached_s + self._grace_s

    def _is_forecast_due(self) -> bool:
        next_end_s = max(self._reached_s, self._retained_s, self._first_s - self._step_s) + self._step_s
        return not self._gave_up and self._sent_s[-1] > next_end_s + self._grace_s

    def _wait_for_agent(self, is_enough: Callable[[], bool]) -> bool:
        """Wait until `is_enough`, or until no forecast is due. Returns the former."""
        with self._changed:
            reached_s, since_s = self._reached_s, time.monotonic()
            while not is_enough() and self._is_forecast_due():
                if self._reached_s != reached_s:
                    reached_s, since_s = self._reached_s, time.monotonic()
                limit_s = self._patience.forecast_s if reached_s > -math.inf else self._patience.first_forecast_s
                if time.monotonic() - since_s >= limit_s:
                    self._gave_up = True
                    self._note(f'the agent issued no forecast for {limit_s:g} s. Does its config say clock = "event"?')
                elif not self._changed.wait(min(limit_s, 0.5)):
                    self._publisher.check()
            return is_enough()

    def _on_status(self, message: paho.MQTTMessage) -> None:
        with self._changed:
            self.agent_seen |= message.payload == b"online"
            self._changed.notify_all()

    def _on_forecast(self, message: paho.MQTTMessage) -> None:
        with contextlib.suppress(ValueError, LookupError, TypeError, OverflowError), self._changed:
            forecast = orjson.loads(message.payload)
            start_s, step_s = datetime.fromisoformat(forecast["start"]).timestamp(), int(forecast["step_s"])
            if message.retain:
                self._retained_s = max(self._retained_s, start_s)
            elif self._reached_s < start_s <= self._latest_s():
                self._reached_s, self._step_s, self._gave_up = start_s, step_s, False
                self._changed.notify_all()

    def _latest_s(self) -> float:
        # A forecast from beyond what was sent comes from an agent on the wall clock, and says nothing of its queue.
        return self._sent_s[-1] if self._sent_s else -math.inf
