"""Offering a sink the points that wait aside, one subject at a time, so that it takes whatever it can."""

import time
from collections.abc import Callable

from ..store.aside import Aside
from .sink import Choosy, RefusedError, Written

FIRST_PAUSE_S = 2.0
LONGEST_PAUSE_S = 300.0
REFUSALS_A_ROUND = 50
_REQUESTS_AT_ONCE = 200  # then the next batch has its turn
_MOST_POINTS = 4096


class Retries:
    """A new subject is tried at once, as it may only have shared a request with a bad one. Others wait for a round."""

    def __init__(self, sink: Choosy, aside: Aside, count: Callable[[Written], None]) -> None:
        self._sink, self._aside, self._count = sink, aside, count
        self.start_over()

    def start_over(self) -> None:
        self._pause_s, self._next_round_s = FIRST_PAUSE_S, float("-inf")
        self._last_place = self._refusals_left = 0  # of this round
        self._size = 1

    def run(self, may_go_on: Callable[[], bool]) -> bool:
        """Returns whether more is due at once."""
        for _ in range(_REQUESTS_AT_ONCE):
            if (first := self._aside.next_subject()) is None:
                self.start_over()
                return False
            subject, place = first
            if not may_go_on() or (place and not self._is_due(place)):
                return False
            # After a refusal one point goes alone, which is cheap and gets it past a neighbour that is never taken.
            points = self._aside.least_refused(subject, self._size if place else _MOST_POINTS)
            try:
                written = self._sink.resend([point.line for point in points])
            except RefusedError as error:
                self._aside.postpone(subject, points, str(error))
                self._size, self._refusals_left = 1, self._refusals_left - bool(place)
            else:
                self._count(written)
                self._aside.settle(subject, points[: written.accepted + written.rejected])
                self._size = min(8 * self._size, _MOST_POINTS)
        return True

    def _is_due(self, place: int) -> bool:
        if place <= self._last_place and self._refusals_left > 0:
            return True
        if (now_s := time.monotonic()) < self._next_round_s:
            return False
        self._last_place, self._refusals_left, self._size = self._aside.last_place(), REFUSALS_A_ROUND, 1
        self._next_round_s, self._pause_s = now_s + self._pause_s, min(2 * self._pause_s, LONGEST_PAUSE_S)
        return True
