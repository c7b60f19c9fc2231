"""The journal: all that changes the agent's memory, written before it does."""

import itertools
import math
import sqlite3
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import orjson
from pydantic import TypeAdapter

from ..domain.readings import Reading, WeatherReading
from ..domain.told import Event, Input
from .database import Database
from .losses import Losses
from .seals import seal

_PAGE = 256


class Telling(NamedTuple):
    events: Sequence[Event] = ()
    inputs: Sequence[Input] = ()
    number: int = 0  # they count up, so that a replay knows which have been stored


class Entry(NamedTuple):
    """Messages that came together, and the closing that followed them."""

    weather: Sequence[WeatherReading] = ()
    readings: Sequence[Reading] = ()
    closes_s: int | None = None  # the end of the slot that closes, which keeps its meaning if the step changes
    receipts: Sequence[int] = ()  # by which the messages are recognised if the broker sends them again
    clock: Any = None  # the event clock's state after this entry
    settings: Any = None  # those that are in force from here on, if they change
    told: Telling | None = None


_SHAPE = TypeAdapter(Entry)


class Journal:
    def __init__(self, database: Database, losses: Losses) -> None:
        self._database, self._losses = database, losses
        with database.connection() as sql:
            self._first_seq, last_seq = sql.execute(
                "SELECT (SELECT min(seq) FROM journal), (SELECT max(seq) FROM journal)"
            ).fetchone()
        self.last_seq: int = last_seq or 0
        self.lost_until_seq = 0  # the last entry that a replay has had to pass over

    def append(self, entries: Sequence[Entry], clock_s: float) -> None:
        """Commit the entries together."""
        rows = [
            (self.last_seq + offset, clock_s + 0.0, orjson.dumps(entry, default=tuple))
            for offset, entry in enumerate(entries, 1)
        ]
        with self._database.transaction() as sql:
            try:
                sql.executemany("INSERT INTO journal VALUES (?, ?, ?, ?)", ((*row, seal(*row)) for row in rows))
            except sqlite3.IntegrityError:
                raise self._database.damaged("the journal is out of order") from None
        self.last_seq += len(rows)

    def after(self, seq: int, until_seq: float = math.inf) -> Iterator[Entry]:
        """Refusing to start would lose all the readings to come for the sake of a few, so damage is passed over."""
        for number, content in self._sound(seq, until_seq):
            try:
                entry = _parse(content or b"")  # one of format 1 may have been damaged before it was sealed
            except (ValueError, TypeError, LookupError):
                text = f"entry {number} of the journal is damaged or missing, and its readings are lost"
                self._losses.report("damaged_journal_entries", text, self._content(number))
                self.lost_until_seq = number
            else:
                yield entry

    def look_over(self, seq: int) -> tuple[int, bool]:
        """Check some entries after this one. Gives the last that was checked, and whether all are sound."""
        found = list(itertools.islice(self._sound(max(seq, (self._first_seq or 1) - 1), math.inf), _PAGE))
        return (found[-1][0] if found else self.last_seq), all(content is not None for _, content in found)

    def _sound(self, seq: int, until_seq: float) -> Iterator[tuple[int, bytes | None]]:
        """Each entry's number and content, or None for one that is damaged, and for the first of a run that is gone."""
        page = f"SELECT seq, clock_s, CAST(entry AS BLOB), seal FROM journal WHERE seq > ? AND seq <= ? LIMIT {_PAGE}"
        seq, is_full = seq or (self._first_seq or 1) - 1, True
        while is_full:
            with self._database.connection() as sql:
                rows = sql.execute(page, (seq, until_seq)).fetchall()
            is_full = len(rows) == _PAGE
            for *row, sealed in rows:
                if sealed != seal(*row):
                    seq += 1  # its own number may be what has changed
                    yield seq, None
                elif row[0] > seq:
                    if row[0] > seq + 1:
                        yield seq + 1, None
                    seq = row[0]
                    yield seq, row[2]

    def _content(self, seq: int) -> bytes | None:
        with self._database.connection() as sql:
            row = sql.execute("SELECT CAST(entry AS BLOB) FROM journal WHERE seq = ?", (seq,)).fetchone()
        return row[0] if row else None

    def continues(self, seq: int) -> bool:
        """Whether all that came after a checkpoint taken at `seq` is still here."""
        return self._first_seq is None or self._first_seq <= seq + 1

    def skip_to(self, seq: int) -> None:
        """Number on from a checkpoint that is ahead of the database, as when only the database was restored."""
        if seq > self.last_seq:
            with self._database.transaction() as sql:
                sql.execute("DELETE FROM journal")  # it no longer leads up to any checkpoint
            self._first_seq, self.last_seq = seq + 1, seq

    def last_clock_s(self) -> float | None:
        with self._database.connection() as sql:
            sound = "SELECT clock_s FROM journal WHERE seal = seal(seq, clock_s, CAST(entry AS BLOB))"
            row = sql.execute(f"{sound} ORDER BY seq DESC LIMIT 1").fetchone()
        return row[0] if row else None

    def prune(self, before_seq: int, before_s: float) -> None:
        """Forget the run of oldest entries that lie before both marks."""
        with self._database.transaction() as sql:
            row = sql.execute(
                "SELECT seq FROM journal WHERE seq >= ? OR clock_s >= ? ORDER BY seq LIMIT 1", (before_seq, before_s)
            ).fetchone()
            if row:
                sql.execute("DELETE FROM journal WHERE seq < ?", row)
                self._first_seq = row[0]


def _parse(content: bytes) -> Entry:
    """JSON has no NaN, so it was written as null."""
    weather, readings, *rest = orjson.loads(content)
    for row in readings:
        if row[4] is None:
            row[4] = math.nan
    entry = Entry(
        [
            WeatherReading(site, time_s, tuple(math.nan if value is None else value for value in values))
            for site, time_s, values in weather
        ],
        [Reading(*row) for row in readings],
        *rest,
    )
    if entry.told is not None:
        events, inputs, number = entry.told
        points = [Input(name, owner, at_s, math.nan if value is None else value) for name, owner, at_s, value in inputs]
        entry = entry._replace(told=Telling([Event(*row) for row in events], points, number))
    _SHAPE.validate_python(entry, strict=True)  # damage can leave valid JSON, which would then end every start
    return entry
