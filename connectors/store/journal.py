"""The journal: all that changes the agent's memory, written before it does."""

import logging
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import orjson
from pydantic import TypeAdapter

from ..domain.readings import Reading, WeatherReading
from .database import Database

log = logging.getLogger(__name__)

_PAGE = 256


class Entry(NamedTuple):
    """Messages that came together, and the closing that followed them."""

    weather: Sequence[WeatherReading] = ()
    readings: Sequence[Reading] = ()
    closes_s: int | None = None  # the end of the slot that closes, which keeps its meaning if the step changes
    receipts: Sequence[int] = ()  # by which the messages are recognised if the broker sends them again
    clock: Any = None  # the event clock's state after this entry


_SHAPE = TypeAdapter(Entry)


class Journal:
    def __init__(self, database: Database) -> None:
        self._database = database
        with database.connection() as sql:
            self._first_seq, last_seq = sql.execute(
                "SELECT (SELECT min(seq) FROM journal), (SELECT max(seq) FROM journal)"
            ).fetchone()
        self.last_seq: int = last_seq or 0

    def append(self, entries: Sequence[Entry], clock_s: float) -> None:
        """Commit the entries together."""
        rows = [
            (self.last_seq + offset, clock_s, orjson.dumps(entry, default=tuple))
            for offset, entry in enumerate(entries, 1)
        ]
        with self._database.transaction() as sql:
            sql.executemany("INSERT INTO journal VALUES (?, ?, ?)", rows)
        self.last_seq += len(rows)

    def after(self, seq: int, until_seq: float = math.inf) -> Iterator[Entry]:
        while True:
            with self._database.connection() as sql:
                rows = sql.execute(
                    "SELECT seq, entry FROM journal WHERE seq > ? AND seq <= ? ORDER BY seq LIMIT ?",
                    (seq, until_seq, _PAGE),
                ).fetchall()
            if not rows:
                return
            for seq, content in rows:
                try:
                    entry = _parse(content)
                except (ValueError, TypeError, LookupError):
                    # Refusing to start would lose all the readings to come, for the sake of a few.
                    log.error("entry %d of the journal is damaged, and its readings are lost", seq)
                    self._database.count({"damaged_journal_entries": 1})
                else:
                    yield entry

    def continues(self, seq: int) -> bool:
        """Whether all that came after a checkpoint taken at `seq` is still here."""
        return self._first_seq is None or self._first_seq <= seq + 1

    def skip_to(self, seq: int) -> None:
        """Number on from a checkpoint that is ahead of the database, as when only the database was restored."""
        self.last_seq = max(self.last_seq, seq)

    def last_clock_s(self) -> float | None:
        with self._database.connection() as sql:
            row = sql.execute("SELECT clock_s FROM journal ORDER BY seq DESC LIMIT 1").fetchone()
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
    _SHAPE.validate_python(entry, strict=True)  # damage can leave valid JSON, which would then end every start
    return entry
