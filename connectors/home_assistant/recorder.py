"""The recorder's statistics, through the API or from its SQLite file.

They are what the Energy dashboard shows: Home Assistant has already bridged resets and converted units in them.
"""

import sqlite3
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..devices.payloads.units import ENERGY_PER_KWH, POWER_PER_KW
from ..domain.errors import InputError
from ..domain.grid import DAY_S, iso
from .client import Client

SHORT_S, LONG_S = 300, 3600  # the periods of the short-term and the long-term statistics
MOST_ROWS = 5_000_000  # of a file
_ENERGY = ENERGY_PER_KWH | {"GWh": 1e-6, "TWh": 1e-9, "GJ": 3.6e-3}
_PERIODS = {SHORT_S: ("5minute", "statistics_short_term"), LONG_S: ("hour", "statistics")}
_ROWS_AT_ONCE = 4000  # an answer must stay small for the Supervisor's proxy, and quick for a small computer
_SHORT_KEPT_S = 40 * DAY_S  # by default the recorder keeps 10 days of them
_SQLITE = b"SQLite format 3\0"

Rows = NDArray[np.float64]  # (row, [start, value]), in order of time


class Statistic(NamedTuple):
    unit: str  # as the recorder keeps it
    is_energy: bool  # its values are a running sum in kWh, and else mean power in kW
    rows: Mapping[int, Rows] = {}  # by period

    @property
    def until_s(self) -> float:
        return max((float(rows[-1, 0]) + period_s for period_s, rows in self.rows.items() if len(rows)), default=0.0)


def _described(unit: object, has_sum: object) -> Statistic | None:
    is_usable = unit in _ENERGY if has_sum else unit in POWER_PER_KW
    return Statistic(str(unit), bool(has_sum)) if is_usable else None


def describe(client: Client, names: Collection[str]) -> dict[str, Statistic]:
    """Those that the recorder has as energy or power, without their rows."""
    found = client.ask("recorder/get_statistics_metadata", statistic_ids=list(names)) if names else []
    with client.talking():
        described = {
            one["statistic_id"]: _described(one["statistics_unit_of_measurement"], one["has_sum"]) for one in found
        }
    return {name: one for name, one in described.items() if one}


def fetch(
    client: Client, names: Collection[str], from_s: float, until_s: float, step: Callable[[], None] = lambda: None
) -> dict[str, Statistic]:
    """`step` is called after each of the names."""
    statistics = describe(client, names)
    for name in names:
        if statistic := statistics.get(name):
            starts_s = {LONG_S: from_s, SHORT_S: max(from_s, until_s - _SHORT_KEPT_S)}
            field = "sum" if statistic.is_energy else "mean"
            rows = {period_s: _ask(client, name, field, period_s, at_s, until_s) for period_s, at_s in starts_s.items()}
            statistics[name] = statistic._replace(rows=rows)
        step()
    return statistics


def _ask(client: Client, name: str, field: str, period_s: int, from_s: float, until_s: float) -> Rows:
    rows: list[tuple[float, float]] = []
    for start_s in range(int(from_s) // LONG_S * LONG_S, int(until_s), period_s * _ROWS_AT_ONCE):
        answer = client.ask(
            "recorder/statistics_during_period",
            statistic_ids=[name],
            start_time=iso(start_s),
            end_time=iso(min(start_s + period_s * _ROWS_AT_ONCE, until_s)),
            period=_PERIODS[period_s][0],
            types=[field],
            units={"energy": "kWh", "power": "kW"},
        )
        with client.talking():
            rows += [
                (row["start"] / 1000, float(row[field])) for row in answer.get(name, ()) if row.get(field) is not None
            ]
    return _tidy(rows)


def _tidy(rows: Iterable[Any], divisor: float = 1.0) -> Rows:
    table = np.array(list(rows), np.float64).reshape(-1, 2) / (1, divisor)
    table = table[np.isfinite(table).all(1)]
    return table[np.unique(table[:, 0], return_index=True)[1]]


def is_database(path: Path) -> bool:
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as file:
            return file.read(len(_SQLITE)) == _SQLITE
    except OSError:
        return False


def read_database(path: Path, names: Collection[str]) -> dict[str, Statistic]:
    """These statistics, or without names all of energy. The file is only read, so Home Assistant may be running."""
    # SQLite would have to make files beside a copy, which may lie where nothing can be written.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)) as sql:
            tables = {name for (name,) in sql.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
            if not tables >= {"statistics_meta", *(table for _, table in _PERIODS.values())}:
                raise InputError("this SQLite database is not Home Assistant's home-assistant_v2.db: export it as CSV")
            return _read(sql, names)
    except (sqlite3.DatabaseError, TypeError, OverflowError) as error:
        raise InputError(f"cannot read the recorder's statistics, as kept since 2023.3: {error}") from None


def _read(sql: sqlite3.Connection, names: Collection[str]) -> dict[str, Statistic]:
    statistics, room = {}, MOST_ROWS
    for key, name, unit, has_sum in sql.execute(
        "SELECT id, statistic_id, unit_of_measurement, has_sum FROM statistics_meta ORDER BY 2"
    ).fetchall():
        if (statistic := _described(unit, has_sum)) and (name in names if names else statistic.is_energy):
            field, units = ("sum", _ENERGY) if statistic.is_energy else ("mean", POWER_PER_KW)
            rows = {}
            for period_s, (_, table) in _PERIODS.items():
                query = (
                    f"SELECT start_ts, {field} + 0.0 FROM {table} WHERE metadata_id = ? AND start_ts + 0 > 0 LIMIT ?"
                )
                found = sql.execute(query, (key, room + 1)).fetchall()
                if (room := room - len(found)) < 0:
                    raise InputError(f"it has over {MOST_ROWS:,} rows of statistics: choose some with --column")
                rows[period_s] = _tidy(found, units[unit])
            statistics[name] = statistic._replace(rows=rows)
    return statistics
