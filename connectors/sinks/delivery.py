"""Moves batches from the outbox to one sink, on a thread of its own, so that a slow sink delays nothing else."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from ..domain.batch import Batch, UnreadableBatchError
from ..domain.errors import UnavailableError
from ..store.outbox import Outbox
from .sink import Mirror, Sink, Written

log = logging.getLogger(__name__)

FIRST_WAIT_S = 0.5
LONGEST_WAIT_S = 15.0
LONGEST_WAIT_FOR_ATTENTION_S = 60.0
_IDLE_S = 1.0
_LOG_EVERY_S = 600.0


@dataclass
class SinkStatus:
    """Since the process started. Other threads may read it."""

    accepted: int = 0  # points or messages
    rejected: int = 0
    unreadable_batches: int = 0
    failures: int = 0  # attempts in a row that failed
    problem: str | None = None  # why batches are being kept, while they are
    needs_attention: bool = False


class Delivery:
    """Call `start`, `wake` after each new batch, and `stop`. An unexpected error ends the thread: watch `is_alive`."""

    def __init__(self, sink: Sink, outbox: Outbox, check_leave: Callable[[], None] = lambda: None) -> None:
        """`check_leave` raises `UnavailableError` while nothing may be written."""
        self._check_leave = check_leave
        self.sink = sink
        self.status = SinkStatus()
        self._outbox = outbox
        self._connected = False
        self._current: tuple[int, Batch] | None = None
        self._logged_s: dict[str, float] = {}
        self._woken = threading.Event()
        self._stopping = threading.Event()
        self._deadline_s = float("inf")
        self._thread = threading.Thread(target=self._run, name=f"deliver-{sink.name}", daemon=True)

    def start(self) -> None:
        self._skip_outdated()
        self._thread.start()

    def wake(self) -> None:
        self._woken.set()

    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def stop(self, flush_s: float = 5.0) -> None:
        """Deliver what waits for up to `flush_s`, unless the sink is down. The rest stays in the outbox."""
        self._deadline_s = time.monotonic() + flush_s
        self._stopping.set()
        self._woken.set()
        if self._thread.is_alive():
            self._thread.join(flush_s + 1)

    def attempt(self) -> float | None:
        """Try to deliver one batch. Returns how long to wait before the next try, or None if nothing waits."""
        if self.status.failures:
            self._skip_outdated()
        try:
            return 0.0 if self._deliver_oldest() else None
        except UnavailableError as error:
            self._disconnect()
            return self._back_off(error)

    def _run(self) -> None:
        try:
            while time.monotonic() < self._deadline_s:
                self._woken.clear()
                last_round = self._stopping.is_set()
                wait_s = self.attempt()
                if wait_s is None:
                    if last_round:
                        break
                    self._woken.wait(_IDLE_S)
                elif wait_s and self._stopping.wait(wait_s):
                    break
        finally:
            self._disconnect()

    def _skip_outdated(self) -> None:
        if self.sink.newest_only and (newest := self._outbox.newest(self.sink.name)):
            self._outbox.settle(self.sink.name, newest.id - 1)

    def _deliver_oldest(self) -> bool:
        self._check_leave()
        # Connecting before there is anything to write reports a wrong address at start, not at the first closing.
        if not self._connected:
            self.sink.connect()
            self._connected = True
        entry = self._outbox.oldest(self.sink.name)
        if entry is None:
            if isinstance(self.sink, Mirror):
                self._count(self.sink.refresh())
            self._note_recovery()
            return False
        try:
            if self._current is None or self._current[0] != entry.id:
                self._current = entry.id, Batch.from_bytes(entry.data)
        except UnreadableBatchError as error:
            self.status.unreadable_batches += 1
            self._log("unreadable", logging.ERROR, f"skipped a batch of the outbox: {error}")
        else:
            self._count(self.sink.write(self._current[1]))
            self._note_recovery()
        if time.monotonic() > self._deadline_s + 1:
            return False  # `stop` has returned, so the outbox may be closed; sending this batch again is harmless
        self._outbox.settle(self.sink.name, entry.id)
        self._current = None
        return True

    def _count(self, written: Written) -> None:
        self.status.accepted += written.accepted
        self.status.rejected += written.rejected
        if written.rejected:
            message = f"{written.rejected} refused and not resent ({self.status.rejected} so far): {written.reason}"
            self._log("rejected", logging.WARNING, message)

    def _back_off(self, error: UnavailableError) -> float:
        status = self.status
        status.failures += 1
        status.problem, status.needs_attention = str(error), error.needs_attention
        level = logging.ERROR if error.needs_attention else logging.WARNING
        self._log(f"kept at level {level}", level, f"{error}; results wait in the outbox")
        longest_s = LONGEST_WAIT_FOR_ATTENTION_S if error.needs_attention else LONGEST_WAIT_S
        first_s = FIRST_WAIT_S * (4 if error.needs_attention else 1)
        return max(error.retry_after_s, min(longest_s, first_s * 2.0 ** min(status.failures - 1, 16)))

    def _note_recovery(self) -> None:
        if self.status.failures:
            self._log("recovered", logging.INFO, "delivering again")
            self.status.failures, self.status.problem, self.status.needs_attention = 0, None, False

    def _disconnect(self) -> None:
        self._connected = False
        self.sink.close()

    def _log(self, kind: str, level: int, message: str) -> None:
        now_s = time.monotonic()
        if now_s - self._logged_s.get(kind, -_LOG_EVERY_S) >= _LOG_EVERY_S:
            self._logged_s[kind] = now_s
            log.log(level, "%s: %s", self.sink.name, message)
