"""Taking out of the lasting record what is too old, or turned out to lie in the future."""

import sqlite3

from .database import Database
from .told import expire_told

EXPIRED_AT_ONCE = 4  # closings; it keeps transactions short, and limits what a wrong clock can do


def expire(database: Database, clock_s: int, slots_s: int, forecasts_s: int) -> None:
    """Slots go only while more than `slots_s` of them are stored, so a clock that leaps ahead cannot wipe them."""
    with database.transaction() as sql:
        dropped = {}
        last_s = _last_to_expire(sql, "slot_times", "start_s", clock_s - slots_s)
        left = "SELECT total(step_s) FROM slot_times WHERE start_s > ?"
        while last_s is not None and sql.execute(left, (last_s,)).fetchone()[0] < slots_s:
            last_s = _last_to_expire(sql, "slot_times", "start_s", last_s)
        if last_s is not None:
            dropped["expired_slots"] = sql.execute("DELETE FROM slots WHERE start_s <= ?", (last_s,)).rowcount
            sql.execute("DELETE FROM slot_times WHERE start_s <= ?", (last_s,))
            sql.execute("DELETE FROM sensors WHERE start_s <= ?", (last_s,))
            sql.execute("DELETE FROM weather WHERE time_s <= ?", (last_s,))
            expire_told(sql, last_s)
        if (last_s := _last_to_expire(sql, "issues", "issued_s", clock_s - forecasts_s)) is not None:
            expired = sql.execute("DELETE FROM forecasts WHERE issued_s <= ?", (last_s,))
            dropped["expired_forecasts"] = expired.rowcount
            sql.execute("DELETE FROM issues WHERE issued_s <= ?", (last_s,))
        database.count(dropped)


def withdraw(database: Database, from_s: int) -> None:
    """Remove what was filed under times that turned out not to have come yet."""
    with database.transaction() as sql:
        slots = sql.execute("DELETE FROM slots WHERE start_s >= ?", (from_s,)).rowcount
        sql.execute("DELETE FROM slot_times WHERE start_s >= ?", (from_s,))
        sql.execute("DELETE FROM sensors WHERE start_s >= ?", (from_s,))
        sql.execute("DELETE FROM forecasts WHERE issued_s > ?", (from_s,))
        sql.execute("DELETE FROM issues WHERE issued_s > ?", (from_s,))
        sql.execute("DELETE FROM bids WHERE day IN (SELECT day FROM bid_days WHERE issued_s > ?)", (from_s,))
        sql.execute("DELETE FROM bid_days WHERE issued_s > ?", (from_s,))
        sql.execute("DELETE FROM settlements WHERE end_s > ?", (from_s,))
        sql.execute("UPDATE meters SET last_slot_s = NULL WHERE last_slot_s >= ?", (from_s,))
        sql.execute("UPDATE meters SET last_issued_s = NULL WHERE last_issued_s > ?", (from_s,))
        database.count({"withdrawn_slots": slots})


def _last_to_expire(sql: sqlite3.Connection, table: str, column: str, before_s: int) -> int | None:
    oldest = f"SELECT {column} FROM {table} WHERE {column} < ? ORDER BY {column} LIMIT {EXPIRED_AT_ONCE}"
    last_s: int | None = sql.execute(f"SELECT max({column}) FROM ({oldest})", (before_s,)).fetchone()[0]
    return last_s
