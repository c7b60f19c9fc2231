"""Counting what happens, and saying so without flooding the log."""

import logging
import time
from collections import Counter

from ...connectors.store.folder import Store

log = logging.getLogger(__name__)

_BURST = 30
_LINES_PER_S = 1 / 60
_REPEAT_AFTER_S = 3600.0
_LONGEST_TEXT = 300


class Tally:
    def __init__(self) -> None:
        self._unsaved: Counter[str] = Counter()
        self._rejections: dict[tuple[str, str], tuple[int, float]] = {}
        self._warnings: dict[tuple[str, str], float] = {}
        self._allowance = float(_BURST)
        self._refilled_at_s = time.monotonic()
        self._said_at_s: dict[tuple[str, str], float] = {}
        self._unsaid = 0

    def count(self, name: str, amount: int = 1) -> None:
        self._unsaved[name] += amount

    @property
    def urgent(self) -> bool:
        """Whether there is more to save than the number of messages, which alone is not worth a write."""
        return bool(self._rejections or self._warnings) or any(name != "messages" for name in self._unsaved)

    def save(self, store: Store) -> None:
        """Add what was counted since the last call to the stored totals."""
        store.database.count(self._unsaved)
        store.faults.add_rejections(self._rejections)
        if self._warnings:
            store.faults.add_warnings(list(self._warnings), max(self._warnings.values()))
        self._unsaved, self._rejections, self._warnings = Counter(), {}, {}

    def reject(self, topic: str, meter: str | None, reason: str, detail: str, time_s: float) -> None:
        self._count_rejection(meter or "", reason, time_s)
        self.warn(f"rejected a message on {topic[:_LONGEST_TEXT]!r} ({reason})", detail)

    def set_aside(self, meter: str, reason: str, detail: str, time_s: float) -> None:
        """Reject a reading whose message is long gone."""
        self._count_rejection(meter, reason, time_s)
        self.warn(f"set aside a reading of meter {meter!r} ({reason})", detail)

    def warn_of(self, meter: str, text: str, time_s: float) -> None:
        """Log it, and keep it among the meter's warnings."""
        self._warnings[meter, text] = time_s
        self.warn(f"meter {meter!r}", text)

    def _count_rejection(self, meter: str, reason: str, time_s: float) -> None:
        self._rejections[meter, reason] = (self._rejections.get((meter, reason), (0,))[0] + 1, time_s)

    def warn(self, subject: str, reason: str) -> None:
        """Log it, unless the same was just said or too much has been said lately."""
        now_s = time.monotonic()
        self._allowance = min(_BURST, self._allowance + (now_s - self._refilled_at_s) * _LINES_PER_S)
        self._refilled_at_s = now_s
        reason = reason[:_LONGEST_TEXT]
        if self._allowance < 1 or now_s < self._said_at_s.get((subject, reason), -_REPEAT_AFTER_S) + _REPEAT_AFTER_S:
            self._unsaid += 1
            return
        self._allowance -= 1
        self._said_at_s = {key: at_s for key, at_s in self._said_at_s.items() if now_s < at_s + _REPEAT_AFTER_S}
        self._said_at_s[subject, reason] = now_s
        # A reason may quote a payload, which must not start a line of its own or steer a terminal.
        text = "".join(character if character.isprintable() else repr(character)[1:-1] for character in reason)
        log.warning("%s: %s%s", subject, text, f" (and {self._unsaid} more, not logged)" if self._unsaid else "")
        self._unsaid = 0
