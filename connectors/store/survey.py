"""Figures of every meter at once. SQLite works them out, so the agent's own threads are not held up meanwhile."""

import sqlite3
from collections.abc import Sequence

from ..domain.slots import Quality

_RECORD = ("rmse", "rmse_persistence", "coverage")


def hours_not_measured(sql: sqlite3.Connection, from_s: int, meter: str | None = None) -> dict[str, float]:
    """Of each meter that has any, up to its last known slot: what follows that may only be late."""
    one = "AND s.meter = (SELECT id FROM meters WHERE name = :meter)" if meter else ""
    rows = sql.execute(
        "SELECT name, total(step_s) / 3600 FROM slot_times t CROSS JOIN slots s ON s.start_s = t.start_s"
        f" CROSS JOIN meters m ON m.id = s.meter WHERE t.start_s >= :from_s {one}"
        f" AND quality < {Quality.MEASURED:d} AND NOT derived AND s.start_s <= last_slot_s GROUP BY s.meter",
        {"from_s": from_s, "meter": meter},
    )
    return dict(rows)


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
