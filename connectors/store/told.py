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
from ..domain.told import MOST_EVENTS, POSITION, PRICES, Event, Input, Shed, Told
from .database import Database
from .settlements import unsettle

_SETTLED_KEY = "told_settled"
_OF_EVENT = "meter = ? AND id = ?"
# A value keeps the time at which its first version came, since from then on the models had one.
_SAVE_INPUT = """
INSERT INTO inputs VALUES (?, ?, ?, ?, ?)
ON CONFLICT (time_s, meter, name) DO UPDATE SET value = ?4 WHERE value IS NOT ?4
"""
_DROP_OLD_CANCELLED = f"""
DELETE FROM events WHERE rowid IN
(SELECT rowid FROM events WHERE cancelled ORDER BY rowid DESC LIMIT -1 OFFSET {MOST_EVENTS})
"""
_SHED = "s.start_s, step_s, s.baseline, load, shed_kwh"
_WITH_SHEDS = "events e LEFT JOIN sheds s ON s.meter = e.meter AND s.id = e.id AND NOT withdrawn"


class ToldBook:
    def __init__(self, database: Database) -> None:
        self._database = database

    @property
    def settled(self) -> int:
        """The number of the journal's last `Telling` that has been stored."""
        return int(self._database.get(_SETTLED_KEY, 0))

    def settle(self, number: int) -> None:
        self._database.put(_SETTLED_KEY, number)

    def save(self, told: Iterable[Told]) -> int:
        """Gives how many changed anything."""
        with self._database.transaction() as sql:
            has_cancelled, changed, traded_s = False, 0, math.inf
            for known_s, item in told:
                before = sql.total_changes
                if isinstance(item, Input):
                    sql.execute(_SAVE_INPUT, (item.time_s, item.owner, item.name, item.value, known_s))
                    if item.name in (*PRICES, POSITION) and sql.total_changes > before:
                        traded_s = min(traded_s, item.time_s)
                else:
                    _save_event(sql, item, known_s)
                    has_cancelled |= item.kind == "cancel"
                changed += sql.total_changes > before
            if has_cancelled:
                sql.execute(_DROP_OLD_CANCELLED)
            if traded_s < math.inf:
                unsettle(self._database, traded_s)
        return changed

    def save_sheds(self, sheds: Sequence[Shed]) -> None:
        rows = [
            (meter, id_, int(start_s), int(step_s), _json(baseline_kw), _json(load_kw), float(shed_kwh))
            for meter, id_, start_s, step_s, baseline_kw, load_kw, shed_kwh in sheds
        ]
        with self._database.transaction() as sql:
            sql.executemany("REPLACE INTO sheds VALUES (?, ?, ?, ?, ?, ?, ?, 0)", rows)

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
                f" coalesce(s.baseline, e.baseline) FROM {_WITH_SHEDS}"
                " WHERE end_s > ? AND NOT cancelled ORDER BY 1, 2, 3",
                (ahead_s, from_s),
            ).fetchall()
        events = [Told(row[0], Event(*row[1:6])._replace(baseline_kw=_known(orjson.loads(row[6])))) for row in rows]
        return heapq.merge(events, self._inputs(from_s), key=itemgetter(0))

    def _inputs(self, from_s: float) -> Iterator[Told]:
        with self._database.connection() as sql:
            rows = sql.execute(
                "SELECT min(known_s, time_s), name, meter, time_s, value FROM inputs"
                " WHERE time_s >= ? ORDER BY 1, 4, 2, 3",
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
    sql.execute(f"UPDATE sheds SET withdrawn = 1 WHERE {_OF_EVENT}", key)  # the next closing gives the new one
    if event.kind == "cancel":
        sql.execute(f"UPDATE events SET cancelled = 1 WHERE {_OF_EVENT}", key)
    else:
        sql.execute(
            "REPLACE INTO events VALUES (?, ?, ?, ?, ?, ?, ?, 0)", (*event[:5], _json(event.baseline_kw), known_s)
        )


def expire_told(sql: sqlite3.Connection, last_s: int) -> None:
    sql.execute("DELETE FROM events WHERE end_s <= ?", (last_s,))
    sql.execute("DELETE FROM sheds WHERE start_s <= ? AND (meter, id) NOT IN (SELECT meter, id FROM events)", (last_s,))
    sql.execute("DELETE FROM inputs WHERE time_s <= ?", (last_s,))


def events_of(sql: sqlite3.Connection, meter: str | None) -> list[dict[str, Any]]:
    """All, or those of a meter and of its groups, by their start."""
    if not sql.execute("SELECT 1 FROM sqlite_master WHERE name = 'events'").fetchone():
        return []  # the state is of an earlier release
    names = [meter, *groups_of(meter)] if meter else []
    among = f"AND e.meter IN ({', '.join('?' * len(names))})" if meter else ""
    rows = sql.execute(
        f"SELECT e.meter, e.id, kind, e.start_s, end_s, {_SHED} FROM {_WITH_SHEDS}"
        f" WHERE NOT cancelled {among} ORDER BY e.start_s, e.meter, e.id",
        names,
    )
    return [
        {"meter": owner, "id": id_, "kind": kind, "start": iso(start_s), "end": iso(end_s), "shed": _shed(*shed)}
        for owner, id_, kind, start_s, end_s, *shed in rows
    ]


def latest_sheds(sql: sqlite3.Connection) -> dict[str, dict[str, Any] | None]:
    """For each meter that has had any. None if all of its have been withdrawn."""
    latest = f"SELECT meter, id, withdrawn, {_SHED}, max(start_s * (1 - withdrawn)) FROM sheds s GROUP BY meter"
    return {
        meter: None if withdrawn else {"meter": meter, "id": id_, **(_shed(*shed) or {})}
        for meter, id_, withdrawn, *shed, _ in sql.execute(latest).fetchall()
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
