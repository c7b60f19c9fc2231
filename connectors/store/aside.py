"""Points that a sink will not take for now. They wait here, so that the outbox can move on.

While a subject has points here, its new points come here too and replace their older versions. So a point that waited
can never overwrite a newer one.
"""

import logging
import sqlite3
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .database import Database
from .retention import EXPIRED_AT_ONCE

log = logging.getLogger(__name__)

_LIMITS = ("max-series-per-database", "max-values-per-tag")
_TABLES = (
    """CREATE TABLE IF NOT EXISTS aside_subjects (
        sink TEXT, measurement TEXT, meter TEXT, reason TEXT NOT NULL,
        turn INTEGER NOT NULL DEFAULT 0,  -- 0 until it is refused by itself, and then its place in the queue
        points INTEGER NOT NULL DEFAULT 0, bytes INTEGER NOT NULL DEFAULT 0,
        PRIMARY KEY (sink, measurement, meter)
    ) WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS aside_turns ON aside_subjects (sink, turn)",
    """CREATE TABLE IF NOT EXISTS aside_points (
        sink TEXT, measurement TEXT, meter TEXT, time_s INTEGER, lead INTEGER, line BLOB NOT NULL,
        refusals INTEGER NOT NULL DEFAULT 0,
        UNIQUE (sink, measurement, meter, time_s, lead)
    )""",
    "CREATE INDEX IF NOT EXISTS aside_times ON aside_points (sink, time_s)",
    """CREATE TRIGGER IF NOT EXISTS aside_added AFTER INSERT ON aside_points BEGIN
        UPDATE aside_subjects SET points = points + 1, bytes = bytes + length(new.line)
        WHERE (sink, measurement, meter) = (new.sink, new.measurement, new.meter);
    END""",
    """CREATE TRIGGER IF NOT EXISTS aside_removed AFTER DELETE ON aside_points BEGIN
        UPDATE aside_subjects SET points = points - 1, bytes = bytes - length(old.line)
        WHERE (sink, measurement, meter) = (old.sink, old.measurement, old.meter);
    END""",
)
_OF_SUBJECT = "sink = ? AND measurement = ? AND meter = ?"
_THE_POINT = f"{_OF_SUBJECT} AND time_s = ? AND lead = ?"

Subject = tuple[str, str]  # a measurement and a meter, whose points a server takes or refuses together


class Point(NamedTuple):
    measurement: str
    meter: str  # or zone
    time_s: int
    lead: int  # 0 where there is none
    line: bytes


class Held(NamedTuple):
    """How much of one sink's waits."""

    points: int
    meters: int
    reason: str  # of the latest refusal


class Aside:
    """One sink's points. Beyond the size or the age, the oldest are dropped and counted."""

    def __init__(self, database: Database, sink: str, max_bytes: int) -> None:
        self._database, self._sink, self._max_bytes = database, sink, max_bytes
        self._has_warned = False

    def subjects(self) -> set[Subject]:
        with self._database.connection() as sql:
            return set(sql.execute("SELECT measurement, meter FROM aside_subjects WHERE sink = ?", (self._sink,)))

    def held(self) -> Held | None:
        with self._database.connection() as sql:
            return held_by_sink(sql).get(self._sink)

    def put(self, points: Sequence[Point], reason: str) -> None:
        """A subject that is here already keeps its reason."""
        with self._database.transaction() as sql:
            sql.executemany(
                "INSERT OR IGNORE INTO aside_subjects (sink, measurement, meter, reason) VALUES (?, ?, ?, ?)",
                {(self._sink, *point[:2], reason) for point in points},
            )
            sql.executemany(f"DELETE FROM aside_points WHERE {_THE_POINT}", self._keys(points))
            sql.executemany("INSERT INTO aside_points VALUES (?, ?, ?, ?, ?, ?, 0)", ((self._sink, *p) for p in points))
            (size,) = sql.execute("SELECT total(bytes) FROM aside_subjects WHERE sink = ?", (self._sink,)).fetchone()
            oldest = "SELECT rowid, length(line) FROM aside_points WHERE sink = ? ORDER BY time_s"
            surplus = []
            for rowid, length in sql.execute(oldest, (self._sink,)):
                if size <= self._max_bytes:
                    break
                surplus.append((rowid,))
                size -= length
            sql.executemany("DELETE FROM aside_points WHERE rowid = ?", surplus)
            self._note_dropped(sql, len(surplus), "there is no more room under limits.outbox_mb")

    def next_subject(self) -> tuple[Subject, int] | None:
        """The one whose turn it is, and its place, which is 0 if it has not yet been refused by itself."""
        first = "SELECT measurement, meter, turn FROM aside_subjects WHERE sink = ? ORDER BY turn LIMIT 1"
        with self._database.connection() as sql:
            row = sql.execute(first, (self._sink,)).fetchone()
        return (row[:2], row[2]) if row else None

    def last_place(self) -> int:
        with self._database.connection() as sql:
            return sql.execute("SELECT max(turn) FROM aside_subjects WHERE sink = ?", (self._sink,)).fetchone()[0] or 0

    def least_refused(self, subject: Subject, most: int) -> list[Point]:
        """Points that were refused equally often, so that one which is never taken does not hold up later ones."""
        with self._database.connection() as sql:
            rows = sql.execute(
                f"SELECT measurement, meter, time_s, lead, line FROM aside_points WHERE {_OF_SUBJECT}"
                f" AND refusals = (SELECT min(refusals) FROM aside_points WHERE {_OF_SUBJECT})"
                " ORDER BY time_s DESC LIMIT ?",
                (self._sink, *subject, self._sink, *subject, most),
            )
            return [Point(*row) for row in rows]

    def settle(self, subject: Subject, points: Sequence[Point]) -> None:
        with self._database.transaction() as sql:
            sql.executemany(f"DELETE FROM aside_points WHERE {_THE_POINT}", self._keys(points))
            left = f"SELECT 1 FROM aside_points WHERE {_OF_SUBJECT}"
            sql.execute(
                f"DELETE FROM aside_subjects WHERE {_OF_SUBJECT} AND NOT EXISTS ({left})", (self._sink, *subject) * 2
            )

    def postpone(self, subject: Subject, points: Sequence[Point], reason: str) -> None:
        """These were refused again, so their subject goes to the back of the queue."""
        with self._database.transaction() as sql:
            sql.executemany(f"UPDATE aside_points SET refusals = refusals + 1 WHERE {_THE_POINT}", self._keys(points))
            sql.execute(
                f"UPDATE aside_subjects SET turn = ?, reason = ? WHERE {_OF_SUBJECT}",
                (self.last_place() + 1, reason, self._sink, *subject),
            )

    def expire(self, before_s: int) -> None:
        """A few slots at a time, which limits what a wrong clock can do."""
        times = "SELECT DISTINCT time_s FROM aside_points WHERE sink = :sink AND time_s < :s ORDER BY 1 LIMIT :most"
        with self._database.transaction() as sql:
            gone = sql.execute(
                f"DELETE FROM aside_points WHERE sink = :sink AND time_s IN ({times})",
                {"sink": self._sink, "s": before_s, "most": EXPIRED_AT_ONCE},
            )
            self._note_dropped(sql, gone.rowcount, "they are older than retention.outbox")

    def abandon(self) -> None:
        with self._database.transaction() as sql:
            gone = sql.execute("DELETE FROM aside_points WHERE sink = ?", (self._sink,))
            self._note_dropped(sql, gone.rowcount, "the output is no longer configured")

    def _keys(self, points: Iterable[Point]) -> Iterable[tuple[object, ...]]:
        return ((self._sink, *point[:4]) for point in points)

    def _note_dropped(self, sql: sqlite3.Connection, points: int, why: str) -> None:
        if points:
            sql.execute("DELETE FROM aside_subjects WHERE points = 0")
            self._database.count({f"outbox_dropped_aside_{self._sink}": points})
            if not self._has_warned:
                self._has_warned = True
                log.warning(
                    "%s: dropped %d points that waited aside, as %s; `status` counts any more", self._sink, points, why
                )


def create_tables(sql: sqlite3.Connection) -> None:
    for statement in _TABLES:
        sql.execute(statement)


def has_tables(sql: sqlite3.Connection, schema: str = "main") -> bool:
    """A state that the first release wrote has none."""
    return bool(sql.execute(f"SELECT 1 FROM {schema}.sqlite_master WHERE name = 'aside_points'").fetchone())


def points_by_cause(sql: sqlite3.Connection) -> dict[tuple[str, str], int]:
    """By sink and cause. A cause is one of a few words, whereas a reason may name a meter."""
    cause = " ".join(f"WHEN instr(reason, '{limit}') THEN '{limit}'" for limit in _LIMITS)
    totals = f"SELECT sink, CASE {cause} ELSE 'refused' END, sum(points) FROM aside_subjects GROUP BY 1, 2"
    return {row[:2]: row[2] for row in sql.execute(totals)} if has_tables(sql) else {}


def held_by_sink(sql: sqlite3.Connection) -> dict[str, Held]:
    # SQLite takes `reason` from the row that has the maximum.
    totals = "SELECT sink, sum(points), count(DISTINCT meter), reason, max(turn) FROM aside_subjects GROUP BY sink"
    return {row[0]: Held(*row[1:4]) for row in sql.execute(totals)} if has_tables(sql) else {}
