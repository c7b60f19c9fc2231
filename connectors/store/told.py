"""The lasting record of events and inputs, and of what each `ignore` shed."""

import heapq
import math
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import orjson

from ..domain.grid import iso
from ..domain.ids import groups_of
from ..domain.told import MOST_EVENTS, Event, Input, Shed, Told
from .database import Database

_SETTLED_KEY = "told_settled"
_OF_EVENT = "meter = ? AND id = ?"
# A value keeps the time at which its first version came, since from then on the models had one.
_SAVE_INPUT = "INSERT INTO inputs VALUES (?, ?, ?, ?, ?) ON CONFLICT (time_s, meter, name) DO UPDATE SET value = ?4"
_DROP_OLD_CANCELLED = f"""
DELETE FROM events WHERE rowid IN
(SELECT rowid FROM events WHERE cancelled ORDER BY rowid DESC LIMIT -1 OFFSET {MOST_EVENTS})
"""
_SHED = "s.start_s, step_s, s.baseline, load, shed_kwh"


class ToldBook:
    def __init__(self, database: Database) -> None:
        self._database = database

    @property
    def settled(self) -> int:
        """The number of the journal's last `Telling` that has been stored."""
        return int(self._database.get(_SETTLED_KEY, 0))

    def settle(self, number: int) -> None:
        self._database.put(_SETTLED_KEY, number)

    def save(self, told: Iterable[Told]) -> None:
        with self._database.transaction() as sql:
            has_cancelled = False
            for known_s, item in told:
                if isinstance(item, Input):
                    sql.execute(_SAVE_INPUT, (item.time_s, item.owner, item.name, item.value, known_s))
                else:
                    _save_event(sql, item, known_s)
                    has_cancelled |= item.kind == "cancel"
            if has_cancelled:
                sql.execute(_DROP_OLD_CANCELLED)

    def save_sheds(self, sheds: Sequence[Shed]) -> None:
        """One may be a member's part of its group's event."""
        is_there = f"SELECT 1 FROM events WHERE {_OF_EVENT} AND kind = 'ignore' AND NOT cancelled"
        with self._database.transaction() as sql:
            for meter, id_, start_s, step_s, baseline_kw, load_kw, shed_kwh in sheds:
                names = meter, *reversed(groups_of(meter))
                owner = next((name for name in names if sql.execute(is_there, (name, id_)).fetchone()), None)
                row = meter, id_, int(start_s), int(step_s), _json(baseline_kw), _json(load_kw), float(shed_kwh), owner
                sql.execute("REPLACE INTO sheds VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)

    def is_cancelled(self, event: Event) -> bool:
        same = f"SELECT 1 FROM events WHERE {_OF_EVENT} AND kind = ? AND start_s = ? AND end_s = ? AND cancelled"
        with self._database.connection() as sql:
            return sql.execute(same, event[:5]).fetchone() is not None

    def baseline_kw(self, event: Event, first_s: int, step_s: int) -> list[float]:
        """The means that were issued at the event's first slot. An event that is told again may outlast that row."""
        issued = (
            "SELECT kw FROM issues i JOIN forecasts f USING (issued_s) JOIN meters m ON m.id = f.meter"
            " WHERE issued_s = ? AND step_s = ? AND name = ?"
        )
        kept = f"SELECT baseline FROM sheds WHERE {_OF_EVENT} AND start_s = ? AND step_s = ?"
        with self._database.connection() as sql:
            if row := sql.execute(issued, (first_s, step_s, event.meter)).fetchone():
                return _known([lead[0] for lead in orjson.loads(row[0])])
            row = sql.execute(kept, (event.meter, event.id, first_s, step_s)).fetchone()
        return _known(orjson.loads(row[0])) if row else []

    def recall(self, from_s: float, ahead_s: int) -> Iterator[Told]:
        """All that bears on the time since `from_s`, with hindsight: no input comes after its time, and each event
        comes `ahead_s` before it, or earlier. They are in the order of those times."""
        with self._database.connection() as sql:
            rows = sql.execute(
                "SELECT min(known_s, e.start_s - ?), e.meter, e.id, kind, e.start_s, end_s,"
                " coalesce(s.baseline, e.baseline) FROM events e"
                " LEFT JOIN sheds s ON s.meter = e.meter AND s.id = e.id AND owner = e.meter"
                " WHERE end_s > ? AND NOT cancelled ORDER BY 1, 2, 3",
                (ahead_s, from_s),
            ).fetchall()
        events = [Told(row[0], Event(*row[1:6])._replace(baseline_kw=_known(orjson.loads(row[6])))) for row in rows]
        return heapq.merge(events, self._inputs(from_s), key=itemgetter(0))

    def _inputs(self, from_s: float) -> Iterator[Told]:
        """With the last value of each series before `from_s`, which may still hold."""
        with self._database.connection() as sql:
            rows = sql.execute(
                "SELECT min(known_s, time_s), name, meter, time_s, value FROM ("
                " SELECT known_s, name, meter, max(time_s) AS time_s, value FROM inputs WHERE time_s < ?1 GROUP BY 2, 3"
                " UNION ALL SELECT known_s, name, meter, time_s, value FROM inputs WHERE time_s >= ?1"
                ") ORDER BY 1, 4, 2, 3",
                (from_s,),
            )
        while True:
            with self._database.connection():
                page = rows.fetchmany(10_000)
            if not page:
                return
            for known_s, name, owner, time_s, value in page:
                yield Told(known_s, Input(name, owner, time_s, math.nan if value is None else value))


def _save_event(sql: sqlite3.Connection, event: Event, known_s: float) -> None:
    key = event.meter, event.id
    before = sql.execute(f"SELECT kind, start_s, end_s FROM events WHERE {_OF_EVENT} AND NOT cancelled", key).fetchone()
    if before == event[2:5]:
        return
    sql.execute("UPDATE sheds SET owner = NULL WHERE owner = ? AND id = ?", key)  # the next closing gives the new one
    if event.kind == "cancel":
        sql.execute(f"UPDATE events SET cancelled = 1 WHERE {_OF_EVENT}", key)
    else:
        sql.execute(
            "REPLACE INTO events VALUES (?, ?, ?, ?, ?, ?, ?, 0)", (*event[:5], _json(event.baseline_kw), known_s)
        )


def expire_told(sql: sqlite3.Connection, last_s: int) -> None:
    """An input's value holds until the next, so the last of the old ones stays."""
    sql.execute("DELETE FROM events WHERE end_s <= ?", (last_s,))
    sql.execute(
        "DELETE FROM sheds WHERE start_s <= ?"
        " AND NOT EXISTS (SELECT 1 FROM events e WHERE e.meter = owner AND e.id = sheds.id)",
        (last_s,),
    )
    sql.execute(
        "DELETE FROM inputs WHERE time_s <= ?1 AND (time_s, meter, name) NOT IN"
        " (SELECT max(time_s), meter, name FROM inputs WHERE time_s <= ?1 GROUP BY meter, name)",
        (last_s,),
    )


def events_of(sql: sqlite3.Connection, meter: str | None) -> list[dict[str, Any]]:
    """All, or those of a meter and of its groups, by their start. A `shed` is this meter's own."""
    if not sql.execute("SELECT 1 FROM sqlite_master WHERE name = 'events'").fetchone():
        return []  # the state is of an earlier release
    names = [meter, *groups_of(meter)] if meter else []
    among = f"AND e.meter IN ({', '.join('?' * len(names))})" if meter else ""
    rows = sql.execute(
        f"SELECT e.meter, e.id, kind, e.start_s, end_s, {_SHED} FROM events e"
        " LEFT JOIN sheds s ON s.meter = coalesce(?, e.meter) AND s.id = e.id AND owner = e.meter"
        f" WHERE NOT cancelled {among} ORDER BY e.start_s, e.meter, e.id",
        (meter, *names),
    )
    return [
        {"meter": owner, "id": id_, "kind": kind, "start": iso(start_s), "end": iso(end_s), "shed": _shed(*shed)}
        for owner, id_, kind, start_s, end_s, *shed in rows
    ]


def latest_sheds(sql: sqlite3.Connection) -> dict[str, dict[str, Any] | None]:
    """For each meter that has had any. None if all of its have been withdrawn."""
    rows = sql.execute(
        f"SELECT meter, id, owner, {_SHED}, max(CASE WHEN owner IS NULL THEN 0 ELSE start_s END)"
        " FROM sheds s GROUP BY meter"
    ).fetchall()
    return {
        meter: {"meter": meter, "id": id_, **(_shed(*shed) or {})} if owner else None
        for meter, id_, owner, *shed, _ in rows
    }


def _shed(*row: Any) -> dict[str, Any] | None:
    start_s, step_s, baseline, load, shed_kwh = row
    if start_s is None:
        return None
    lists = {"baseline_kw": orjson.loads(baseline), "load_kw": orjson.loads(load)}
    return {"start": iso(start_s), "step_s": step_s, **lists, "shed_kwh": shed_kwh}


def _json(kw: Iterable[float]) -> str:
    return orjson.dumps([float(f"{value:.7g}") for value in kw]).decode()


def _known(kw: list[float | None]) -> list[float]:
    """Up to the first that is unknown."""
    return [float(value) for value in kw[: [*kw, None].index(None)] if value is not None]
