"""Figures of every meter at once. SQLite and NumPy do the work, so the agent's own threads are not held up."""

import sqlite3
from collections.abc import Sequence

import numpy as np
import orjson

from ..domain.slots import Quality

_RECORD = ("rmse", "rmse_persistence", "coverage")


def hours_not_measured(sql: sqlite3.Connection, from_s: int, meter: str | None = None) -> dict[str, float]:
    """Of each meter that has any, between its first and last loads since then: what follows may only be late."""
    is_named = "name = :meter" if meter else "1"
    own = sql.execute(f"SELECT id, name FROM meters WHERE NOT derived AND {is_named}", {"meter": meter}).fetchall()
    ids = np.array([id_ for id_, _ in own], np.int64)
    one = f"AND meter = {ids[0]}" if len(ids) == 1 else ""
    waiting_s, missed_s, has_begun = np.zeros(len(ids)), np.zeros(len(ids)), np.zeros(len(ids), bool)
    for start_s, step_s in sql.execute("SELECT * FROM slot_times WHERE start_s >= ?", (from_s,)).fetchall():
        # An unknown slot may have no row. One text for each slot is many times quicker than a row for each meter.
        listed = f"SELECT group_concat(4 * meter + quality) FROM slots WHERE start_s = ? {one}"
        codes = np.array(orjson.loads(f"[{sql.execute(listed, (start_s,)).fetchone()[0] or ''}]"), np.int64)
        is_known = np.isin(ids, codes[codes % 4 != Quality.UNKNOWN] // 4)
        is_estimated = np.isin(ids, codes[codes % 4 == Quality.ESTIMATED] // 4)
        missed_s += is_known * waiting_s + is_estimated * step_s
        has_begun |= is_known
        waiting_s = (has_begun & ~is_known) * (waiting_s + step_s)
    return {name: seconds / 3600 for (_, name), seconds in zip(own, missed_s.tolist(), strict=True) if seconds}


def mean_loads(sql: sqlite3.Connection, from_s: int, meters: Sequence[str] = ()) -> dict[str, float]:
    """In kW over the known slots, of these meters or else of all."""
    among = f"AND name IN ({', '.join('?' * len(meters))})" if meters else ""
    rows = sql.execute(
        "SELECT name, avg(kw) FROM meters m CROSS JOIN slot_times t CROSS JOIN slots s"
        f" ON s.start_s = t.start_s AND s.meter = m.id WHERE t.start_s >= ? AND quality != {Quality.UNKNOWN:d} {among}"
        " GROUP BY m.id",
        (from_s, *meters),
    )
    return dict(rows)


def track_records(sql: sqlite3.Connection, issued_s: int) -> dict[str, list[float | None]]:
    """The RMSE, persistence's RMSE and the coverage that came with the forecasts of this time."""
    figures = ", ".join(f"json_extract(reasons, '$.{name}')" for name in _RECORD)
    rows = sql.execute(
        f"SELECT name, {figures} FROM forecasts JOIN meters ON id = meter WHERE issued_s = ?", (issued_s,)
    )
    return {name: record for name, *record in rows}
