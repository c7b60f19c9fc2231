"""Reading the lasting record back, as the models are to see it."""

import math
from collections.abc import Collection, Iterator

import numpy as np
import orjson
from numpy.typing import NDArray

from ..domain.readings import WeatherReading
from ..domain.slots import Closing, Quality, SlotLoads
from .archive import Archive, Grade
from .database import Database
from .seals import is_sound

_AS_TAUGHT = f"CASE WHEN imported >= {Grade.SPREAD} THEN {Quality.MEASURED} ELSE quality END"
_IS_TAUGHT = f"imported NOT IN ({Grade.ESTIMATED}, {Grade.DERIVED})"


class Recall:
    def __init__(self, database: Database, archive: Archive) -> None:
        self._database, self._archive = database, archive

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
                f" WHERE s.start_s = t.start_s AND quality != 0 AND {_IS_TAUGHT} AND {self._is_among(meters)})"
                " ORDER BY start_s"
            ).fetchall()

    def _is_among(self, meters: Collection[str] | None) -> str:
        return "1" if meters is None else f"meter IN ({', '.join(str(self._archive.ids[meter]) for meter in meters)})"

    def closing(self, start_s: int, meters: Collection[str] | None = None) -> Closing:
        """A stored slot as finally corrected and as the models are to see it, with the meters in order of their ids."""
        with self._database.connection() as sql:
            rows = sql.execute(
                f"SELECT name, kw, {_AS_TAUGHT} FROM slots JOIN meters ON id = meter"
                f" WHERE start_s = ? AND {_IS_TAUGHT} AND {self._is_among(meters)}"
                f" AND {is_sound('slots')} ORDER BY name",
                (start_s,),
            ).fetchall()
            sensors = sql.execute(
                "SELECT meter, kind, value FROM sensors WHERE start_s = ? AND value IS NOT NULL", (start_s,)
            ).fetchall()
        kw = np.array([row[1] for row in rows], np.float64)
        quality = np.array([row[2] for row in rows], np.uint8)
        return Closing(SlotLoads(start_s, [row[0] for row in rows], kw, quality), sensors=sensors)

    def forecast(self, meter: str, issued_s: int, step_s: int) -> NDArray[np.float64] | None:
        """(lead, column of COLUMNS)."""
        with self._database.connection() as sql:
            row = sql.execute(
                "SELECT kw FROM issues JOIN forecasts USING (issued_s) WHERE issued_s = ? AND step_s = ? AND meter = ?",
                (issued_s, step_s, self._archive.ids.get(meter)),
            ).fetchone()
        return np.array(orjson.loads(row[0]), np.float64) if row else None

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
