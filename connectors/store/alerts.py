"""The lasting record of alerts: those that are open, those that have closed, and conditions that may become one."""

import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import orjson

from ..domain.alerts import Alert, Kind
from ..domain.grid import DAY_S
from .database import Database

KEPT_S = 90 * DAY_S  # after it has closed

_REVISION_KEY = "alerts_revision"
_ALERT = "meter, kind, subject, start_s, opened_s, closed_s, text"
_CASE = "meter, kind, subject, start_s, text, memo, seen_s, opened_s, gone_s"
_UNPOSTED = "opened_s IS NOT NULL AND posted < 1 + (closed_s IS NOT NULL)"  # as in the index
_IS_CURRENT = "meter = ? AND kind = ? AND subject = ? AND closed_s IS NULL"


class Case(NamedTuple):
    """A condition that has been seen, and has not closed."""

    meter: str
    kind: Kind
    subject: str
    start_s: int
    text: str
    memo: Mapping[str, float]  # what its check needs in order to tell when it is over
    seen_s: int
    opened_s: int | None = None  # None until it has lasted long enough to be an alert
    gone_s: int | None = None  # since when it has not been seen


class Change(NamedTuple):
    row: int
    alert: Alert  # as it was on opening, or on closing


class AlertBook:
    def __init__(self, database: Database) -> None:
        self._database = database

    def cases(self, kind: Kind) -> list[Case]:
        with self._database.connection() as sql:
            rows = sql.execute(f"SELECT {_CASE} FROM alerts WHERE closed_s IS NULL AND kind = ?", (kind,)).fetchall()
        return [Case(*row)._replace(memo=orjson.loads(row[5])) for row in rows]

    def save(self, changed: Sequence[Case], ended: Sequence[Case], now_s: int) -> None:
        """One that ends before it has opened leaves no trace."""
        if not changed and not ended:
            return
        with self._database.transaction() as sql:
            keys = [case[:3] for case in ended]
            sql.executemany(f"DELETE FROM alerts WHERE {_IS_CURRENT} AND opened_s IS NULL", keys)
            sql.executemany(
                f"UPDATE alerts SET closed_s = max(opened_s, ?) WHERE {_IS_CURRENT}", ((now_s, *key) for key in keys)
            )
            sql.executemany(
                f"INSERT INTO alerts ({_CASE}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
                " ON CONFLICT (kind, meter, subject) WHERE closed_s IS NULL"
                " DO UPDATE SET (start_s, text, memo, seen_s, opened_s, gone_s) = (?4, ?5, ?6, ?7, ?8, ?9)",
                ((*case[:5], orjson.dumps(case.memo).decode(), *case[6:]) for case in changed),
            )
            self._database.put(_REVISION_KEY, self._database.get(_REVISION_KEY, 0) + 1)

    def spans(self, kind: Kind, since_s: int) -> dict[str, list[tuple[int, int]]]:
        """By meter, the start and end of those that have closed since."""
        spans: dict[str, list[tuple[int, int]]] = {}
        closed = "SELECT meter, start_s, closed_s FROM alerts WHERE closed_s > ? AND kind = ?"
        with self._database.connection() as sql:
            for meter, start_s, closed_s in sql.execute(closed, (since_s, kind)):
                spans.setdefault(meter, []).append((start_s, closed_s))
        return spans

    def notes(self, kind: Kind) -> dict[str, Any]:
        """What a check has noted of each meter, whether or not it has an alert."""
        with self._database.connection() as sql:
            rows = sql.execute("SELECT meter, note FROM alert_notes WHERE kind = ?", (kind,)).fetchall()
        return {meter: orjson.loads(note) for meter, note in rows}

    def save_notes(self, kind: Kind, before: Mapping[str, Any], notes: Mapping[str, Any]) -> None:
        changed = [(one, kind, orjson.dumps(note).decode()) for one, note in notes.items() if note != before.get(one)]
        with self._database.transaction() as sql:
            sql.executemany("REPLACE INTO alert_notes VALUES (?, ?, ?)", changed)
            gone = ((meter, kind) for meter in before.keys() - notes.keys())
            sql.executemany("DELETE FROM alert_notes WHERE meter = ? AND kind = ?", gone)

    def unposted(self, most: int) -> list[Change]:
        """The openings and closings that the webhook has yet to hear of, oldest first."""
        with self._database.connection() as sql:
            rows = sql.execute(
                f"SELECT rowid, {_ALERT}, 0, opened_s FROM alerts WHERE {_UNPOSTED} AND NOT posted UNION ALL"
                f" SELECT rowid, {_ALERT}, 1, closed_s FROM alerts WHERE {_UNPOSTED} AND closed_s IS NOT NULL"
                " ORDER BY 10, 1, 9 LIMIT ?",
                (most,),
            ).fetchall()
        return [Change(row[0], Alert(*row[1:8])._replace(closed_s=row[6] if row[8] else None)) for row in rows]

    def mark_posted(self, changes: Iterable[Change]) -> None:
        marks = ((1 + (alert.closed_s is not None), row, alert.opened_s) for row, alert in changes)
        with self._database.transaction() as sql:
            sql.executemany("UPDATE alerts SET posted = ? WHERE rowid = ? AND opened_s = ?", marks)

    def tidy(self, now_s: int, *, has_webhook: bool) -> None:
        """A webhook that is added later hears of what is open then, and not of the past."""
        with self._database.transaction() as sql:
            sql.execute("DELETE FROM alerts WHERE closed_s < ?", (now_s - KEPT_S,))
            if not has_webhook:
                sql.execute(f"UPDATE alerts SET posted = 2 WHERE {_UNPOSTED} AND closed_s IS NOT NULL")


def hand_over_alerts(sql: sqlite3.Connection, old: str, new: str | None) -> None:
    """For a meter that is renamed, or with None forgotten. Its open alerts close, so that the outputs withdraw them."""
    was_open = "meter = ? AND opened_s IS NOT NULL AND closed_s IS NULL"
    if new is not None:
        sql.execute(f"UPDATE OR IGNORE alerts SET meter = ? WHERE meter = ? AND NOT ({was_open})", (new, old, old))
        copied = _CASE.replace("meter", "?")
        sql.execute(f"INSERT OR IGNORE INTO alerts ({_CASE}) SELECT {copied} FROM alerts WHERE {was_open}", (new, old))
    sql.execute(f"DELETE FROM alerts WHERE meter = ? AND NOT ({was_open})", (old, old))
    sql.execute(
        "UPDATE alerts SET closed_s = max(opened_s, coalesce((SELECT value FROM meta WHERE key = 'until_s'), 0)),"
        f" text = ?, memo = '{{}}' WHERE {was_open}",
        ("The meter was forgotten." if new is None else f"The meter was renamed to {new}.", old),
    )


def alerts_of(sql: sqlite3.Connection, meter: str | None = None, since_s: float | None = None) -> list[Alert]:
    """Those that are open, or have been since `since_s`, the newest first. A group's include its members'."""
    if not sql.execute("SELECT 1 FROM sqlite_master WHERE name = 'alerts'").fetchone():
        return []  # the state is of an earlier release
    rows = sql.execute(
        f"SELECT {_ALERT} FROM alerts WHERE opened_s IS NOT NULL AND (closed_s IS NULL OR closed_s >= :since)"
        " AND (:meter IS NULL OR substr(meter || '/', 1, length(:meter) + 1) = :meter || '/')"
        " ORDER BY opened_s DESC, meter, kind, subject",
        {"meter": meter, "since": since_s},
    )
    return [Alert(*row) for row in rows]


def meters_with_alerts(sql: sqlite3.Connection) -> list[str]:
    """Open or closed ones."""
    return [meter for (meter,) in sql.execute("SELECT DISTINCT meter FROM alerts WHERE opened_s IS NOT NULL")]


def revision_of_alerts(sql: sqlite3.Connection) -> int:
    """It changes when a running agent changes any."""
    return int(sql.execute("SELECT total(value) FROM meta WHERE key = ?", (_REVISION_KEY,)).fetchone()[0])
