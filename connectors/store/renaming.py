"""Renaming and forgetting the stored rows of a meter. `Archive` caches ids, so close the store afterwards."""

import sqlite3

from .alerts import hand_over_alerts
from .database import Database

# Keys begin with the time, so listing the times turns a scan of the table into look-ups.
_BY_KEY = {
    "slots": "meter = :old AND start_s IN (SELECT start_s FROM slot_times)",
    "forecasts": "meter = :old AND issued_s IN (SELECT issued_s FROM issues)",
    "bids": "meter = :old AND day IN (SELECT day FROM bid_days)",
    "extras": "meter = :old",
    "settlements": "meter = :old",
}
_RESEAL = ", seal = seal - :old + :new"
_BY_NAME = ("sensors", "rejections", "warnings", "events", "sheds", "inputs", "alert_notes")


def stored_names(database: Database) -> set[str]:
    with database.connection() as sql:
        return {name for (name,) in sql.execute("SELECT name FROM meters")}


def rename_rows(database: Database, old: str, new: str) -> None:
    """Where both ids have a row for the same time, that of `new` stays, unless `old` measured what it did not."""
    with database.transaction() as sql:
        keys = {"old": _key(sql, old), "new": _key(sql, new)}
        if keys["new"] is None:
            sql.execute("UPDATE meters SET name = ? WHERE name = ?", (new, old))
        elif keys["old"] is not None:
            _merge(sql, keys)
        sql.execute(
            "INSERT INTO rejections SELECT ?, reason, count, last_s FROM rejections WHERE meter = ?"
            " ON CONFLICT (meter, reason) DO UPDATE"
            " SET count = count + excluded.count, last_s = max(last_s, excluded.last_s)",
            (new, old),
        )
        for table in _BY_NAME:
            sql.execute(f"UPDATE OR IGNORE {table} SET meter = ? WHERE meter = ?", (new, old))
        hand_over_alerts(sql, old, new)
        _delete(sql, old)


def forget_rows(database: Database, meter: str) -> int:
    """Returns how many slots went."""
    with database.transaction() as sql:
        hand_over_alerts(sql, meter, None)
        slots = _delete(sql, meter)
        database.count({"forgotten_slots": slots})
    return slots


def _key(sql: sqlite3.Connection, meter: str) -> int | None:
    key: int | None = sql.execute("SELECT max(id) FROM meters WHERE name = ?", (meter,)).fetchone()[0]
    return key


def _merge(sql: sqlite3.Connection, keys: dict[str, int | None]) -> None:
    sql.execute(
        f"UPDATE OR REPLACE slots SET meter = :new{_RESEAL} WHERE {_BY_KEY['slots']} AND quality = 2 AND NOT EXISTS"
        " (SELECT 1 FROM slots s WHERE s.start_s = slots.start_s AND s.meter = :new AND s.quality = 2)",
        keys,
    )
    for table, rows in _BY_KEY.items():
        sql.execute(f"UPDATE OR IGNORE {table} SET meter = :new{_RESEAL * (table == 'slots')} WHERE {rows}", keys)
    sql.execute(
        "UPDATE meters SET (last_slot_s, last_issued_s) ="
        " (SELECT max(last_slot_s), max(last_issued_s) FROM meters WHERE id IN (:old, :new)) WHERE id = :new",
        keys,
    )


def _delete(sql: sqlite3.Connection, meter: str) -> int:
    key = {"old": _key(sql, meter)}
    deleted = {table: sql.execute(f"DELETE FROM {table} WHERE {rows}", key).rowcount for table, rows in _BY_KEY.items()}
    for table in _BY_NAME:
        sql.execute(f"DELETE FROM {table} WHERE meter = ?", (meter,))
    sql.execute("DELETE FROM meters WHERE name = ?", (meter,))
    return deleted["slots"]
