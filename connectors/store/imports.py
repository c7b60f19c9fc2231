"""Merging past loads, weather and sensors into the lasting record."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from ..domain.readings import WEATHER, WeatherReading
from ..domain.slots import Quality
from .archive import PUT_SLOT, Archive, Grade, note_last_slots
from .database import Database
from .seals import is_sound
from .settlements import unsettle

_IMPORT_WEATHER = f"""
INSERT INTO weather VALUES (?, ?, {", ".join("?" * len(WEATHER))}) ON CONFLICT (time_s, site)
DO UPDATE SET {", ".join(f"{name} = coalesce({name}, excluded.{name})" for name in WEATHER)}
WHERE {" OR ".join(f"({name} IS NULL AND excluded.{name} IS NOT NULL)" for name in WEATHER)}
"""
_IMPORT_SLOT = f"""
{PUT_SLOT}
WHERE CASE WHEN imported THEN excluded.imported > imported OR (excluded.imported = imported AND excluded.kw != kw)
      ELSE quality = {Quality.UNKNOWN} OR (quality != {Quality.MEASURED} AND excluded.imported >= {Grade.SPREAD}) END
"""


class OwnLoads(NamedTuple):
    kw: NDArray[np.float64]  # NaN where unknown
    quality: NDArray[np.uint8]
    grades: NDArray[np.uint8]  # 0 where it was not imported


class Imports:
    def __init__(self, database: Database, archive: Archive) -> None:
        self._database, self._archive = database, archive

    def add_loads(
        self,
        meter: str,
        starts_s: NDArray[np.int64],
        kw: NDArray[np.float64],
        grades: NDArray[np.uint8],
        fills_only: bool = False,
    ) -> int:
        """Merge known slots, and return how many changed.

        A live measurement always stays. Otherwise the better value wins, and of two equal imports the later.
        """
        quality = np.where(grades == Grade.MEASURED, Quality.MEASURED, Quality.ESTIMATED)
        with self._database.transaction() as sql:
            (key,) = self._archive.ids_of(sql, [meter])
            note_last_slots(sql, [(int(starts_s.max()), key)])
            unsettle(self._database, int(starts_s.min()))
            rows = zip(starts_s.tolist(), [key] * len(kw), kw.tolist(), quality.tolist(), grades.tolist(), strict=True)
            return sql.executemany(
                f"{PUT_SLOT} WHERE quality != 2 AND imported < 1" if fills_only else _IMPORT_SLOT, rows
            ).rowcount

    def own_loads(self, meter: str, starts_s: NDArray[np.int64]) -> OwnLoads:
        """What is stored for these slots, other than loads that were worked out from other meters'."""
        loads = OwnLoads(np.full(len(starts_s), np.nan), *np.zeros((2, len(starts_s)), np.uint8))
        with self._database.connection() as sql:
            rows = sql.execute(
                "SELECT key, kw, quality, imported FROM json_each(?) CROSS JOIN slots ON start_s = value AND meter = ?"
                f" WHERE quality != {Quality.UNKNOWN} AND imported != {Grade.DERIVED} AND {is_sound('slots')}",
                (orjson.dumps(starts_s.tolist()).decode(), self._archive.ids.get(meter)),
            ).fetchall()
        found, kw, quality, grades = np.array(rows, np.float64).reshape(-1, 4).T
        at = found.astype(np.int64)
        loads.kw[at], loads.quality[at], loads.grades[at] = kw, quality, grades
        return loads

    def drop_loads(self, meter: str, starts_s: NDArray[np.int64]) -> None:
        with self._database.transaction() as sql:
            rows = ((start_s, self._archive.ids[meter]) for start_s in starts_s.tolist())
            sql.executemany("DELETE FROM slots WHERE start_s = ? AND meter = ?", rows)

    def put_derived(
        self, group: str, starts_s: NDArray[np.int64], kw: NDArray[np.float64], quality: NDArray[np.uint8]
    ) -> None:
        with self._database.transaction() as sql:
            (key,) = self._archive.ids_of(sql, [group])
            note_last_slots(sql, [(int(starts_s.max()), key)], derived=True)
            rows = zip(starts_s.tolist(), kw.tolist(), quality.tolist(), strict=True)
            sql.executemany(PUT_SLOT, ((start_s, key, *load, Grade.DERIVED) for start_s, *load in rows))

    def times(self, from_s: int, until_s: int) -> NDArray[np.int64]:
        """The starts of the stored slots."""
        with self._database.connection() as sql:
            query = "SELECT start_s FROM slot_times WHERE start_s >= ? AND start_s < ? ORDER BY start_s"
            return np.array([start_s for (start_s,) in sql.execute(query, (from_s, until_s))], np.int64)

    def other_steps_until_s(self, step_s: int) -> int:
        """The end of the last slot that was stored under another step, or 0."""
        with self._database.connection() as sql:
            query = "SELECT coalesce(max(start_s + step_s), 0) FROM slot_times WHERE step_s != ?"
            return int(sql.execute(query, (step_s,)).fetchone()[0])

    def add_times(self, times: NDArray[np.int64]) -> None:
        """Rows of start and length."""
        with self._database.transaction() as sql:
            sql.executemany("INSERT OR IGNORE INTO slot_times VALUES (?, ?)", times.tolist())

    def add_weather(self, readings: Iterable[WeatherReading]) -> int:
        """Stored values stay. Returns how many rows gained something."""
        with self._database.transaction() as sql:
            return sql.executemany(_IMPORT_WEATHER, ((r.time_s, r.site, *r.values) for r in readings)).rowcount

    def add_sensors(self, rows: Iterable[tuple[int, str, str, float]]) -> int:
        """Each row is a slot's start, a meter, a kind and a value. Stored values stay."""
        with self._database.transaction() as sql:
            return sql.executemany("INSERT OR IGNORE INTO sensors VALUES (?, ?, ?, ?)", rows).rowcount
