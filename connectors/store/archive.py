"""The lasting record of loads, weather and forecasts: an output in itself, and what models relearn from."""

import math
import sqlite3
from collections.abc import Collection, Iterable, Iterator, Sequence
from enum import IntEnum

import numpy as np
import orjson
from numpy.typing import NDArray

from ..domain.forecasts import Forecasts
from ..domain.readings import WEATHER, WeatherReading
from ..domain.slots import Closing, Quality, SlotLoads
from .database import Database

_DIGITS = 5
EXPIRED_AT_ONCE = 4  # closings; it keeps transactions short, and limits what a wrong clock can do

_SAVE_WEATHER = f"""
INSERT INTO weather VALUES (?, ?, {", ".join("?" * len(WEATHER))}) ON CONFLICT (time_s, site)
DO UPDATE SET {", ".join(f"{name} = coalesce(excluded.{name}, {name})" for name in WEATHER)}
"""
_IMPORT_WEATHER = f"""
INSERT INTO weather VALUES (?, ?, {", ".join("?" * len(WEATHER))}) ON CONFLICT (time_s, site)
DO UPDATE SET {", ".join(f"{name} = coalesce({name}, excluded.{name})" for name in WEATHER)}
WHERE {" OR ".join(f"({name} IS NULL AND excluded.{name} IS NOT NULL)" for name in WEATHER)}
"""


class Grade(IntEnum):
    """What a slot that was not read live is worth."""

    DERIVED = -1  # a group's: the engine works it out again from its members
    UNKNOWN = 0
    ESTIMATED = 1  # worked out from later readings, so the models do not see it, as in a backtest
    SPREAD = 2  # part of a longer interval that was measured: shown as `estimated`, but learned from
    MEASURED = 3


_SAVE_SLOT = f"""
INSERT INTO slots VALUES (?, ?, ?, ?, ?) ON CONFLICT (start_s, meter)
DO UPDATE SET kw = excluded.kw, quality = excluded.quality, imported = excluded.imported
WHERE excluded.quality = {Quality.MEASURED} OR imported < {Grade.SPREAD}
"""
_IMPORT_SLOT = f"""
INSERT INTO slots VALUES (?, ?, ?, ?, ?) ON CONFLICT (start_s, meter)
DO UPDATE SET kw = excluded.kw, quality = excluded.quality, imported = excluded.imported
WHERE CASE WHEN imported THEN excluded.imported > imported OR (excluded.imported = imported AND excluded.kw != kw)
      ELSE quality = {Quality.UNKNOWN} OR (quality != {Quality.MEASURED} AND excluded.imported >= {Grade.SPREAD}) END
"""
_AS_TAUGHT = f"CASE WHEN imported >= {Grade.SPREAD} THEN {Quality.MEASURED} ELSE quality END"
_IS_TAUGHT = f"imported NOT IN ({Grade.ESTIMATED}, {Grade.DERIVED})"


class Archive:
    def __init__(self, database: Database) -> None:
        self._database = database
        with database.connection() as sql:
            self._ids: dict[str, int] = dict(sql.execute("SELECT name, id FROM meters"))
        self.until_s: int | None = database.get("until_s")  # the end of the last closing that was saved

    def save_weather(self, readings: Sequence[WeatherReading]) -> None:
        with self._database.transaction() as sql:
            sql.executemany(_SAVE_WEATHER, ((reading.time_s, reading.site, *reading.values) for reading in readings))

    def save_closing(self, closing: Closing, step_s: int) -> None:
        with self._database.transaction() as sql:
            for loads in (*closing.corrections, closing.loads):
                self._save_loads(sql, loads, step_s)
            sql.executemany(
                "REPLACE INTO sensors VALUES (?, ?, ?, ?)", ((closing.loads.start_s, *row) for row in closing.sensors)
            )
            self.mark(closing.loads.start_s + step_s)

    def mark(self, until_s: int) -> None:
        self._database.put("until_s", until_s)
        self.until_s = until_s

    def _save_loads(self, sql: sqlite3.Connection, loads: SlotLoads, step_s: int, derived: bool = False) -> None:
        start_s = loads.start_s
        sql.execute("INSERT OR IGNORE INTO slot_times VALUES (?, ?)", (start_s, step_s))
        if sql.execute("SELECT step_s FROM slot_times WHERE start_s = ?", (start_s,)).fetchone()[0] != step_s:
            return  # a correction that reaches back before a change of step
        rows = sorted(zip(self._ids_of(sql, loads.meters), loads.kw.tolist(), loads.quality.tolist(), strict=True))
        sql.executemany(_SAVE_SLOT, ((start_s, *row, Grade.DERIVED if derived else 0) for row in rows))
        _note_last_slots(sql, ((start_s, meter) for meter, _, quality in rows if quality != Quality.UNKNOWN), derived)

    def import_loads(
        self, meter: str, starts_s: NDArray[np.int64], kw: NDArray[np.float64], grades: NDArray[np.uint8]
    ) -> int:
        """Merge known slots, and return how many changed.

        A live measurement always stays. Otherwise the better value wins, and of two equal imports the later.
        """
        quality = np.where(grades == Grade.MEASURED, Quality.MEASURED, Quality.ESTIMATED)
        with self._database.transaction() as sql:
            (key,) = self._ids_of(sql, [meter])
            _note_last_slots(sql, [(int(starts_s.max()), key)])
            rows = zip(starts_s.tolist(), [key] * len(kw), kw.tolist(), quality.tolist(), grades.tolist(), strict=True)
            return sql.executemany(_IMPORT_SLOT, rows).rowcount

    def import_times(self, times: NDArray[np.int64]) -> None:
        """Rows of start and length."""
        with self._database.transaction() as sql:
            sql.executemany("INSERT OR IGNORE INTO slot_times VALUES (?, ?)", times.tolist())

    def import_weather(self, readings: Iterable[WeatherReading]) -> int:
        """Stored values stay. Returns how many rows gained something."""
        with self._database.transaction() as sql:
            return sql.executemany(_IMPORT_WEATHER, ((r.time_s, r.site, *r.values) for r in readings)).rowcount

    def import_sensors(self, rows: Iterable[tuple[int, str, str, float]]) -> int:
        """Each row is a slot's start, a meter, a kind and a value. Stored values stay."""
        with self._database.transaction() as sql:
            return sql.executemany("INSERT OR IGNORE INTO sensors VALUES (?, ?, ?, ?)", rows).rowcount

    def save_forecasts(self, forecasts: Forecasts) -> None:
        if not forecasts.meters:
            return
        issued_s = forecasts.start_s
        reasons = {name: _rounded(values[:, None])[:, 0].tolist() for name, values in forecasts.reasons.items()}
        with self._database.transaction() as sql:
            for loads in forecasts.derived:
                self._save_loads(sql, loads, forecasts.step_s, derived=True)
            ids = self._ids_of(sql, forecasts.meters)
            rows = (
                (
                    issued_s,
                    meter,
                    _json({name: values[row] for name, values in reasons.items() if math.isfinite(values[row])}),
                    _json(kw),
                )
                for row, (meter, kw) in enumerate(zip(ids, _rounded(forecasts.kw), strict=True))
            )
            sql.execute("REPLACE INTO issues VALUES (?, ?, ?)", (issued_s, forecasts.step_s, forecasts.model))
            sql.executemany("REPLACE INTO forecasts VALUES (?, ?, ?, ?)", rows)
            sql.executemany("UPDATE meters SET last_issued_s = ? WHERE id = ?", ((issued_s, meter) for meter in ids))

    def _ids_of(self, sql: sqlite3.Connection, meters: Sequence[str]) -> list[int]:
        for meter in meters:
            if meter not in self._ids:
                self._ids[meter] = sql.execute("INSERT INTO meters (name) VALUES (?)", (meter,)).lastrowid or 0
        return [self._ids[meter] for meter in meters]

    def expire(self, clock_s: int, slots_s: int, forecasts_s: int) -> None:
        """Slots go only while more than `slots_s` of them are stored, so a clock that leaps ahead cannot wipe them."""
        with self._database.transaction() as sql:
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
            if (last_s := _last_to_expire(sql, "issues", "issued_s", clock_s - forecasts_s)) is not None:
                expired = sql.execute("DELETE FROM forecasts WHERE issued_s <= ?", (last_s,))
                dropped["expired_forecasts"] = expired.rowcount
                sql.execute("DELETE FROM issues WHERE issued_s <= ?", (last_s,))
            self._database.count(dropped)

    def withdraw(self, from_s: int) -> None:
        """Remove what was filed under times that turned out not to have come yet."""
        with self._database.transaction() as sql:
            slots = sql.execute("DELETE FROM slots WHERE start_s >= ?", (from_s,)).rowcount
            sql.execute("DELETE FROM slot_times WHERE start_s >= ?", (from_s,))
            sql.execute("DELETE FROM sensors WHERE start_s >= ?", (from_s,))
            sql.execute("DELETE FROM forecasts WHERE issued_s > ?", (from_s,))
            sql.execute("DELETE FROM issues WHERE issued_s > ?", (from_s,))
            sql.execute("DELETE FROM bids WHERE day IN (SELECT day FROM bid_days WHERE issued_s > ?)", (from_s,))
            sql.execute("DELETE FROM bid_days WHERE issued_s > ?", (from_s,))
            sql.execute("UPDATE meters SET last_slot_s = NULL WHERE last_slot_s >= ?", (from_s,))
            sql.execute("UPDATE meters SET last_issued_s = NULL WHERE last_issued_s > ?", (from_s,))
            self._database.count({"withdrawn_slots": slots})
            self.mark(from_s)

    def meters(self) -> list[str]:
        """Those that have had a known slot of their own."""
        with self._database.connection() as sql:
            return [
                name for (name,) in sql.execute("SELECT name FROM meters WHERE last_slot_s IS NOT NULL AND NOT derived")
            ]

    def weather_sites(self) -> set[str]:
        with self._database.connection() as sql:
            return {site for (site,) in sql.execute("SELECT DISTINCT site FROM weather")}

    def times(self) -> list[tuple[int, int]]:
        """The start and the length of every stored slot, oldest first."""
        with self._database.connection() as sql:
            return sql.execute("SELECT start_s, step_s FROM slot_times ORDER BY start_s").fetchall()

    def known_times(self, meters: Collection[str] | None = None) -> list[tuple[int, int]]:
        """Those of `times` in which the models can see some load, of these meters or of any."""
        with self._database.connection() as sql:
            return sql.execute(
                "SELECT start_s, step_s FROM slot_times t WHERE EXISTS (SELECT 1 FROM slots s"
                f" WHERE s.start_s = t.start_s AND quality != 0 AND {_IS_TAUGHT} AND {_is_among(self._keys(meters))})"
                " ORDER BY start_s"
            ).fetchall()

    def _keys(self, meters: Collection[str] | None) -> list[int] | None:
        return None if meters is None else [self._ids[meter] for meter in meters]

    def closing(self, start_s: int, meters: Collection[str] | None = None) -> Closing:
        """A stored slot as finally corrected and as the models are to see it, with the meters in order of their ids."""
        with self._database.connection() as sql:
            rows = sql.execute(
                f"SELECT name, kw, {_AS_TAUGHT} FROM slots JOIN meters ON id = meter"
                f" WHERE start_s = ? AND {_IS_TAUGHT} AND {_is_among(self._keys(meters))} ORDER BY name",
                (start_s,),
            ).fetchall()
            sensors = sql.execute(
                "SELECT meter, kind, value FROM sensors WHERE start_s = ? AND value IS NOT NULL", (start_s,)
            ).fetchall()
        kw = np.array([row[1] for row in rows], np.float64)
        quality = np.array([row[2] for row in rows], np.uint8)
        return Closing(SlotLoads(start_s, [row[0] for row in rows], kw, quality), sensors=sensors)

    def weather(self, from_s: float) -> Iterator[WeatherReading]:
        """In order of time, and read a page at a time."""
        page = "SELECT * FROM weather WHERE (time_s, site) > (?, ?) ORDER BY time_s, site LIMIT 10000"
        last = (from_s, "")
        while True:
            with self._database.connection() as sql:
                rows = sql.execute(page, last).fetchall()
            if not rows:
                return
            for time_s, site, *values in rows:
                yield WeatherReading(site, time_s, tuple(math.nan if value is None else value for value in values))
            last = rows[-1][:2]


def _is_among(keys: list[int] | None) -> str:
    return "1" if keys is None else f"meter IN ({', '.join(map(str, keys))})"


def _note_last_slots(sql: sqlite3.Connection, slots: Iterable[tuple[int, int]], derived: bool = False) -> None:
    update = "UPDATE meters SET last_slot_s = ?1, derived = ?3 WHERE id = ?2 AND coalesce(last_slot_s, ?1) <= ?1"
    sql.executemany(update, ((start_s, meter, derived) for start_s, meter in slots))


def _last_to_expire(sql: sqlite3.Connection, table: str, column: str, before_s: int) -> int | None:
    oldest = f"SELECT {column} FROM {table} WHERE {column} < ? ORDER BY {column} LIMIT {EXPIRED_AT_ONCE}"
    last_s: int | None = sql.execute(f"SELECT max({column}) FROM ({oldest})", (before_s,)).fetchone()[0]
    return last_s


def _rounded(values: NDArray[np.float32]) -> NDArray[np.float64]:
    """To `_DIGITS` digits of each meter's largest value. One scale a meter keeps its quantiles in order."""
    exact = np.ascontiguousarray(values, np.float64)
    largest = np.abs(exact).max(axis=tuple(range(1, exact.ndim)), keepdims=True)
    decimals = _DIGITS - 1 - np.floor(np.log10(np.fmax(largest, 1e-9)))
    scale = 10.0 ** np.maximum(decimals, 0)
    rounded: NDArray[np.float64] = np.round(exact * scale) / scale
    return rounded


def _json(value: object) -> str:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY).decode()
