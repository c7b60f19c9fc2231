"""Writing the lasting record of loads, weather and forecasts, as slots close."""

import math
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum

import numpy as np
import orjson
from numpy.typing import NDArray

from ..domain.forecasts import Forecasts
from ..domain.readings import WEATHER, WeatherReading
from ..domain.slots import Closing, Quality, SlotLoads
from .database import Database
from .delays import SAVE_DELAYS, delays_of

_DIGITS = 5

_SAVE_WEATHER = f"""
INSERT INTO weather VALUES (?, ?, {", ".join("?" * len(WEATHER))}) ON CONFLICT (time_s, site)
DO UPDATE SET {", ".join(f"{name} = coalesce(excluded.{name}, {name})" for name in WEATHER)}
"""


class Grade(IntEnum):
    """What a slot that was not read live is worth."""

    DERIVED = -1  # a group's: the engine works it out again from its members
    UNKNOWN = 0
    ESTIMATED = 1  # worked out from later readings, so the models do not see it, as in a backtest
    SPREAD = 2  # part of a longer interval that was measured: shown as `estimated`, but learned from
    MEASURED = 3


PUT_SLOT = """
INSERT INTO slots VALUES (?1, ?2, ?3, ?4, ?5, slot_seal(?1, ?2, ?3, ?4, ?5)) ON CONFLICT (start_s, meter)
DO UPDATE SET kw = excluded.kw, quality = excluded.quality, imported = excluded.imported, seal = excluded.seal
"""
_SAVE_SLOT = f"""
{PUT_SLOT} WHERE excluded.quality = {Quality.MEASURED} OR imported < {Grade.SPREAD}
"""


class Archive:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.refresh()

    def refresh(self) -> None:
        """After a transaction has been rolled back."""
        with self._database.connection() as sql:
            self.ids: dict[str, int] = dict(sql.execute("SELECT name, id FROM meters"))
        self.until_s: int | None = self._database.get("until_s")  # the end of the last closing that was saved

    def save_weather(self, readings: Sequence[WeatherReading]) -> None:
        with self._database.transaction() as sql:
            sql.executemany(_SAVE_WEATHER, ((reading.time_s, reading.site, *reading.values) for reading in readings))

    def save_closing(self, closing: Closing, step_s: int) -> None:
        with self._database.transaction() as sql:
            delays = delays_of(sql, closing, step_s, self.ids)
            for loads in (*closing.corrections, closing.loads):
                self._save_loads(sql, loads, step_s)
            sql.executemany(SAVE_DELAYS, delays)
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
        rows = sorted(zip(self.ids_of(sql, loads.meters), loads.kw.tolist(), loads.quality.tolist(), strict=True))
        sql.executemany(_SAVE_SLOT, ((start_s, *row, Grade.DERIVED if derived else 0) for row in rows))
        note_last_slots(sql, ((start_s, meter) for meter, _, quality in rows if quality != Quality.UNKNOWN), derived)

    def save_forecasts(self, forecasts: Forecasts) -> None:
        if not forecasts.meters:
            return
        issued_s = forecasts.start_s
        reasons = {name: _rounded(values[:, None])[:, 0].tolist() for name, values in forecasts.reasons.items()}
        with self._database.transaction() as sql:
            for loads in forecasts.derived:
                self._save_loads(sql, loads, forecasts.step_s, derived=True)
            ids = self.ids_of(sql, forecasts.meters)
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
            extras = ((meter, issued_s, _json(one)) for meter, one in zip(ids, _extras(forecasts), strict=True))
            sql.executemany("REPLACE INTO extras VALUES (?, ?, ?)", extras)
            sql.executemany("UPDATE meters SET last_issued_s = ? WHERE id = ?", ((issued_s, meter) for meter in ids))

    def ids_of(self, sql: sqlite3.Connection, meters: Sequence[str]) -> list[int]:
        for meter in meters:
            if meter not in self.ids:
                self.ids[meter] = sql.execute("INSERT INTO meters (name) VALUES (?)", (meter,)).lastrowid or 0
        return [self.ids[meter] for meter in meters]


def note_last_slots(sql: sqlite3.Connection, slots: Iterable[tuple[int, int]], derived: bool = False) -> None:
    update = "UPDATE meters SET last_slot_s = ?1, derived = ?3 WHERE id = ?2 AND coalesce(last_slot_s, ?1) <= ?1"
    sql.executemany(update, ((start_s, meter, derived) for start_s, meter in slots))


def _extras(forecasts: Forecasts) -> Iterator[dict[str, object]]:
    columns = [values.tolist() for values in forecasts.traits.values()]
    for row, (_, *traits) in enumerate(zip(forecasts.meters, *columns, strict=True)):
        market = {name: values[row] for name, values in forecasts.market.items() if not np.isnan(values[row]).all()}
        yield {"traits": dict(zip(forecasts.traits, traits, strict=True)), "market": market}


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
