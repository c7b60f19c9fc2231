"""The settled days, and the note of how far back anything that they rest on has changed."""

import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any, NamedTuple

import orjson

from ..domain.bids import Terms
from ..domain.grid import iso
from ..domain.settlement import Amounts
from ..domain.slots import Quality
from ..domain.told import POSITION, PRICES, Input
from .database import Database
from .seals import is_sound

_CHANGED_KEY = "unsettled_from_s"
_OUTCOME = ("estimated_slots", "missing_slots", *Amounts._fields)
_SAVE = f"""
INSERT INTO settlements (day, meter, start_s, end_s, terms, settled_s, revision, {", ".join(_OUTCOME)})
SELECT ?, id, ?, ?, ?, ?, 1, {", ".join("?" * len(_OUTCOME))} FROM meters WHERE name = ?
ON CONFLICT (day, meter) DO UPDATE SET settled_s = excluded.settled_s, revision = revision + 1,
{", ".join(f"{name} = excluded.{name}" for name in _OUTCOME)}
WHERE {" OR ".join(f"{name} != excluded.{name}" for name in _OUTCOME)}
"""


class Day(NamedTuple):
    date: str
    start_s: int
    end_s: int


class Outcome(NamedTuple):
    meter: str
    estimated_slots: int
    missing_slots: int
    amounts: Amounts


def unsettle(database: Database, from_s: float) -> None:
    """Have the next closing settle again every day since then."""
    if not 0 < database.get(_CHANGED_KEY, 0) <= from_s:
        database.put(_CHANGED_KEY, max(int(from_s), 1))


class SettlementBook:
    def __init__(self, database: Database) -> None:
        self._database = database

    def take_change_s(self) -> int | None:
        """The earliest time that `unsettle` was given since the last call."""
        if from_s := self._database.get(_CHANGED_KEY, 0):
            self._database.put(_CHANGED_KEY, 0)
        return from_s or None

    def positions(self, from_s: int, until_s: int) -> list[Input]:
        return self._inputs((POSITION,), from_s, until_s)

    def prices(self, from_s: int, until_s: int) -> list[Input]:
        return self._inputs(PRICES, from_s, until_s)

    def _inputs(self, names: tuple[str, ...], from_s: int, until_s: int) -> list[Input]:
        found = (
            "SELECT name, meter, time_s, value FROM inputs"
            f" WHERE time_s >= ? AND time_s < ? AND name IN ({', '.join('?' * len(names))})"
        )
        with self._database.connection() as sql:
            rows = sql.execute(found, (from_s, until_s, *names)).fetchall()
        return [Input(name, owner, at_s, float("nan") if value is None else value) for name, owner, at_s, value in rows]

    def terms(self, day: Day) -> Terms | None:
        """The constants that the day was first settled under, or else bid under."""
        with self._database.connection() as sql:
            for table in ("settlements", "bid_days"):
                if row := sql.execute(f"SELECT terms FROM {table} WHERE day = ? LIMIT 1", (day.date,)).fetchone():
                    return Terms(**orjson.loads(row[0]))
        return None

    def settled(self, day: Day) -> set[str]:
        with self._database.connection() as sql:
            rows = sql.execute("SELECT name FROM settlements JOIN meters ON id = meter WHERE day = ?", (day.date,))
            return {name for (name,) in rows}

    def loads(self, meter: str, day: Day) -> list[tuple[int, int, float, int]]:
        """The start, length, kW and quality of the day's known slots."""
        with self._database.connection() as sql:
            return sql.execute(
                "SELECT t.start_s, step_s, kw, quality FROM slot_times t CROSS JOIN slots s"
                " ON s.start_s = t.start_s AND s.meter = (SELECT id FROM meters WHERE name = ?)"
                f" WHERE t.start_s >= ? AND t.start_s < ? AND quality AND kw IS NOT NULL AND {is_sound('s')}",
                (meter, day.start_s, day.end_s),
            ).fetchall()

    def is_measured_since(self, meter: str, from_s: int) -> bool:
        later = (
            "SELECT 1 FROM slot_times t CROSS JOIN slots s"
            " ON s.start_s = t.start_s AND s.meter = (SELECT id FROM meters WHERE name = ?)"
            f" WHERE t.start_s >= ? AND quality = {Quality.MEASURED} LIMIT 1"
        )
        with self._database.connection() as sql:
            return sql.execute(later, (meter, from_s)).fetchone() is not None

    def save(self, day: Day, terms: Terms, now_s: int, outcomes: Iterable[Outcome]) -> None:
        """One that differs from what is stored becomes its next revision."""
        shared = (*day, orjson.dumps(asdict(terms)).decode(), now_s)
        with self._database.transaction() as sql:
            sql.executemany(_SAVE, [(*shared, *one[1:3], *one.amounts, one.meter) for one in outcomes])

    def expire(self, before_s: int) -> None:
        old = "SELECT DISTINCT day FROM settlements ORDER BY day LIMIT 2"
        with self._database.transaction() as sql:
            sql.execute(f"DELETE FROM settlements WHERE day IN ({old}) AND start_s < ?", (before_s,))


def settlements_of(sql: sqlite3.Connection, meter: str, from_day: str, until_day: str) -> list[dict[str, Any]]:
    """By their day. `until_day` is left out."""
    return list(_read(sql, "name = ? AND day >= ? AND day < ? ORDER BY day", meter, from_day, until_day))


def settled_after(sql: sqlite3.Connection, after_s: int, *, or_last: bool) -> list[dict[str, Any]]:
    """In the order in which they were settled. `or_last` adds those that each meter had settled last."""
    last = " OR (meter, settled_s) IN (SELECT meter, max(settled_s) FROM settlements GROUP BY meter)" * or_last
    return list(_read(sql, f"settled_s > ?{last} ORDER BY settled_s, day, name", after_s))


def _read(sql: sqlite3.Connection, condition: str, *parameters: object) -> Iterator[dict[str, Any]]:
    columns = f"name, day, start_s, end_s, settled_s, revision, {', '.join(_OUTCOME)}"
    rows = sql.execute(f"SELECT {columns} FROM settlements JOIN meters ON id = meter WHERE {condition}", parameters)
    for meter, day, start_s, end_s, settled_s, revision, *outcome in rows.fetchall():
        times = {"start": iso(start_s), "end": iso(end_s), "settled": iso(settled_s)}
        yield {"meter": meter, "day": day, **times, "revision": revision, **dict(zip(_OUTCOME, outcome, strict=True))}
