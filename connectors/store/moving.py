"""Copying some meters' rows from one state to another, which may already hold other meters."""

import sqlite3
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import orjson

from ..domain.batch import Batch, UnreadableBatchError
from .aside import has_tables
from .database import FILE_NAME, Database
from .keys import ANNOUNCED_KEY, UNSEALED_KEY
from .outbox import LASTING_SINK

_BY_TIME = ("slot_times", "issues", "bid_days")
_BY_KEY = ("slots", "forecasts", "extras", "bids", "settlements")
_MOVED = {"meter": "keys.after", "seal": "o.seal - keys.before + keys.after"}
_UNSENT = "FROM old.outbox WHERE id > (SELECT settled FROM old.sinks WHERE name = ?) ORDER BY id"


def copy_rows(
    database: Database,
    source: Path,
    has: Callable[[str], bool],
    shares: Callable[[str], bool],
    *,
    is_heir: bool = False,
    with_results: bool = True,
) -> None:
    """`has` chooses meters, and `shares` weather and sensors. The heir also takes what belongs to no meter."""
    with database.connection() as sql:
        sql.execute("ATTACH ? AS old", (str(source / FILE_NAME),))
        sql.create_function("has", 1, has, deterministic=True)
        sql.create_function("shares", 1, shares, deterministic=True)
        try:
            sql.execute("BEGIN")  # not IMMEDIATE, which would also lock the source against an agent that runs on it
            with sql:
                _copy_meters(sql, _BY_KEY if with_results else ("slots",))
                _copy_announcements(database, sql, has)
                if sql.execute("SELECT 1 FROM old.meta WHERE key = ? AND value", (UNSEALED_KEY,)).fetchone():
                    database.put(UNSEALED_KEY, 1)
                if has_tables(sql, "old"):
                    _copy_aside(sql)
                if is_heir:
                    _inherit(database, sql)
        finally:
            sql.execute("DETACH old")


def _copy_meters(sql: sqlite3.Connection, tables: tuple[str, ...]) -> None:
    names = ", ".join(column for column in _columns(sql, "meters") if column != "id")
    sql.execute(f"INSERT INTO main.meters ({names}) SELECT {names} FROM old.meters WHERE has(name)")
    sql.execute("CREATE TEMP TABLE keys (before INTEGER PRIMARY KEY, after INTEGER)")
    sql.execute("INSERT INTO keys SELECT o.id, m.id FROM old.meters o JOIN main.meters m USING (name) WHERE has(name)")
    for table in _BY_TIME:
        sql.execute(f"INSERT OR IGNORE INTO main.{table} SELECT * FROM old.{table}")
    for table in tables:
        columns = ", ".join(_MOVED.get(column, f"o.{column}") for column in _columns(sql, table))
        sql.execute(f"INSERT INTO main.{table} SELECT {columns} FROM old.{table} o CROSS JOIN keys ON before = o.meter")
    sql.execute("DROP TABLE keys")
    for table in ("rejections", "warnings", "events", "sheds", "alerts", "alert_notes"):
        sql.execute(f"INSERT OR IGNORE INTO main.{table} SELECT * FROM old.{table} WHERE meter != '' AND has(meter)")
    sql.execute("INSERT OR IGNORE INTO main.sensors SELECT * FROM old.sensors WHERE shares(meter)")
    sql.execute("INSERT OR IGNORE INTO main.inputs SELECT * FROM old.inputs WHERE meter = '' OR has(meter)")
    sql.execute("INSERT OR IGNORE INTO main.weather SELECT * FROM old.weather WHERE shares(site)")


def _copy_announcements(database: Database, sql: sqlite3.Connection, has: Callable[[str], bool]) -> None:
    """The meters that Home Assistant was told of."""
    for (announced,) in sql.execute("SELECT value FROM old.meta WHERE key = ?", (ANNOUNCED_KEY,)).fetchall():
        meters = [*orjson.loads(database.get(ANNOUNCED_KEY, "[]")), *filter(has, orjson.loads(announced))]
        database.put(ANNOUNCED_KEY, orjson.dumps(sorted(meters)).decode())


def _copy_aside(sql: sqlite3.Connection) -> None:
    """Points go with their meter, whose later corrections have to find them."""
    columns = "sink, measurement, meter, reason, turn"
    sql.execute(
        f"INSERT OR IGNORE INTO main.aside_subjects ({columns})"
        f" SELECT {columns} FROM old.aside_subjects WHERE has(meter)"
    )
    if not sql.execute(
        "INSERT OR IGNORE INTO main.aside_points SELECT * FROM old.aside_points WHERE has(meter)"
    ).rowcount:
        return
    sql.execute("INSERT OR IGNORE INTO main.sinks SELECT DISTINCT sink, 0 FROM main.aside_subjects")
    # The corrections that are still in the outbox go to the heir, and so would not find them.
    outdated = "DELETE FROM main.aside_points WHERE sink = ? AND measurement = 'load' AND meter = ? AND time_s = ?"
    for (data,) in sql.execute(f"SELECT batch {_UNSENT}", (LASTING_SINK,)):
        with suppress(UnreadableBatchError):  # the heir reports it
            for loads in Batch.from_bytes(data).corrections:
                sql.executemany(outdated, ((LASTING_SINK, meter, loads.start_s) for meter in loads.meters))
    sql.execute("DELETE FROM main.aside_subjects WHERE points = 0")


def _inherit(database: Database, sql: sqlite3.Connection) -> None:
    database.count(dict(sql.execute("SELECT name, count FROM old.counts")))
    sql.execute(
        "INSERT INTO main.rejections SELECT * FROM old.rejections WHERE meter = ''"
        " ON CONFLICT (meter, reason) DO UPDATE SET count = count + excluded.count"
    )
    sql.execute("INSERT OR IGNORE INTO main.alerts SELECT * FROM old.alerts WHERE meter = ''")
    sql.execute(f"INSERT INTO main.outbox (clock_s, batch) SELECT clock_s, batch {_UNSENT}", (LASTING_SINK,))
    sql.execute("INSERT OR IGNORE INTO main.sinks SELECT name, 0 FROM old.sinks")
    last = "SELECT coalesce(max(id), 0) FROM main.outbox"
    sql.execute(f"UPDATE main.sinks SET settled = ({last}) WHERE name != ?", (LASTING_SINK,))


def _columns(sql: sqlite3.Connection, table: str) -> list[str]:
    return [row[1] for row in sql.execute(f"PRAGMA main.table_info({table})")]
