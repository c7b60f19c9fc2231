"""The versions of a channel's intervals, from which a slot can be booked again.

Intervals of one length that follow each other share a block, so that each costs about four bytes.
"""

import math
from array import array
from base64 import b64decode, b64encode
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

REFUSED = math.inf  # in place of the energy of an interval that was heard, and not believed
MOST_VERSIONS = 16
_WIDTH = 256  # intervals in a block
_MOST_BLOCKS = 256  # 45 days of minutes
_BLANK = array("f", [math.nan]) * _WIDTH

Key = tuple[int, int]  # the length of a block's intervals, and the end of its first


class Versions(NamedTuple):
    kwh: list[float]  # as `rounded` gives them: the one in force, and then those that it replaced
    revision: float


def rounded(kwh: float) -> float:
    return array("f", [kwh])[0]


def is_regular(end_s: float, seconds: float) -> bool:
    """Stamps that jitter would take a block each."""
    return seconds > 0 and not (end_s % 60 or seconds % 60)


class Ledger:
    __slots__ = ("_kwh", "_revisions")

    def __init__(self) -> None:
        self._kwh: dict[Key, array[float]] = {}  # (version, interval), NaN where there is none
        self._revisions: dict[Key, array[float]] = {}  # only of blocks that have any

    def put(self, end_s: float, seconds: float, kwh: float, revision: float) -> None:
        """Put this version of a regular interval in force."""
        key, index = _place(end_s, seconds)
        block = self._kwh.get(key)
        if block is None:
            if len(self._kwh) >= _MOST_BLOCKS:
                self._drop(min(self._kwh, key=_last_end_s))
            block = self._kwh[key] = _BLANK[:]
        if not math.isnan(block[index]):
            kwh = rounded(kwh)
            older = [old for old in block[index::_WIDTH] if old != kwh and math.isfinite(old)][: MOST_VERSIONS - 1]
            if len(block) <= len(older) * _WIDTH:
                block.extend(_BLANK)
            for version, old in enumerate(older, 1):
                block[version * _WIDTH + index] = old
        block[index] = kwh
        if revision > 0:
            if key not in self._revisions:
                self._revisions[key] = array("d", [0.0]) * _WIDTH
            self._revisions[key][index] = revision

    def versions(self, end_s: float, seconds: float) -> Versions | None:
        if not is_regular(end_s, seconds):
            return None
        key, index = _place(end_s, seconds)
        kwh = [value for value in self._kwh.get(key, _BLANK)[index::_WIDTH] if not math.isnan(value)]
        return Versions(kwh, self._revisions[key][index] if key in self._revisions else 0.0) if kwh else None

    def between(self, from_s: float, to_s: float) -> Iterator[tuple[int, int, float]]:
        """The start, end and energy of each interval that has a part in this time."""
        for (seconds, first_s), block in self._kwh.items():
            if first_s - seconds < to_s and from_s < first_s + (_WIDTH - 1) * seconds:
                first, last = int((from_s - first_s) // seconds) + 1, math.ceil((to_s - first_s) / seconds)
                for index in range(max(first, 0), min(last + 1, _WIDTH)):
                    if not math.isnan(block[index]):
                        end_s = first_s + index * seconds
                        # The shortest decimal is the number that was sent, if that had no more than six digits.
                        yield end_s - seconds, end_s, float(str(np.float32(block[index])))

    def expire(self, before_s: float) -> None:
        for key in [key for key in self._kwh if _last_end_s(key) < before_s]:
            self._drop(key)

    def _drop(self, key: Key) -> None:
        del self._kwh[key]
        self._revisions.pop(key, None)

    def snapshot(self) -> list[Any]:
        return [
            [*key, _as_text(block), _as_text(self._revisions[key]) if key in self._revisions else ""]
            for key, block in self._kwh.items()
        ]

    def restore(self, rows: list[Any]) -> None:
        for seconds, first_s, kwh, revisions in rows:
            self._kwh[seconds, first_s] = array("f", b64decode(kwh))[:]  # the copy has no spare room
            if revisions:
                self._revisions[seconds, first_s] = array("d", b64decode(revisions))


def _place(end_s: float, seconds: float) -> tuple[Key, int]:
    end, length = int(end_s), int(seconds)
    index = end // length % _WIDTH
    return (length, end - index * length), index


def _last_end_s(key: Key) -> int:
    return key[1] + (_WIDTH - 1) * key[0]


def _as_text(block: "array[float]") -> str:
    return b64encode(block).decode()
