"""Loads that come in pieces, read as if they had come whole."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...connectors.domain.errors import InputError
from ...connectors.domain.slots import Closing, LoadTable, Quality, SlotLoads
from ...connectors.files.far_dates import FAR_S
from ...connectors.files.options import FileOptions
from ...models.core.state import Arrays
from ..config import Config
from ..past.reading import Source, read_loads
from ..past.walk import Past, closings_of

log = logging.getLogger(__name__)

_TELLING_ROWS = 24  # fewer do not tell a counter from a load that rises
_TAIL = pd.Timedelta("2h")
_WALKED_GAP_S = 30 * 86_400


class Piece(NamedTuple):
    earlier: list[SlotLoads]  # of slots that have already closed
    closings: Iterable[Closing]


class Pieces:
    """A frame is read behind the last rows of the one before, which tell its interval and may begin its first slot."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._tail: pd.DataFrame | None = None
        self._units: list[str | None] = []  # the `unit` and `kind` of the tail

    def read(self, source: Source, sensors: pd.DataFrame | None, options: FileOptions, until_s: int | None) -> Piece:
        """A slot that the piece does not finish waits for the next."""
        units, tail, from_s = [options.unit, options.kind], None, -np.inf
        if isinstance(source, pd.DataFrame) and _is_plain(source):
            source, first = self._joined(source, units)
            valued = source.dropna(how="all")
            if valued.empty or first is pd.NaT:
                return Piece([], ())
            tail = valued[
                (valued.index > valued.index[-1] - _TAIL) | (np.arange(len(valued))[::-1] < 2 * _TELLING_ROWS)
            ]
            zone = self._config.grid.zone
            from_s = (first if first.tz else first.to_pydatetime(warn=False).replace(tzinfo=zone)).timestamp()
            loads = self._read_frame(source, replace(options, stamps="start"))
        else:
            loads = self._read(source, options)
        self._tail, self._units = tail, units
        step_s, from_s = loads.grid.step_s, loads.grid.floor(max(from_s, loads.start_s))
        end_s = loads.start_s + step_s * (len(loads.kw) - loads.is_cut_short)
        begin_s = loads.start_s if until_s is None else max(until_s, from_s - _WALKED_GAP_S)
        earlier = closings_of(Past(loads), range(from_s, min(until_s or from_s, end_s), step_s))
        closings = closings_of(Past(loads, sensors=sensors), range(begin_s, end_s, step_s))
        return Piece([_known(closing.loads) for closing in earlier], closings)

    def save(self) -> tuple[Arrays, dict[str, Any] | None]:
        if self._tail is None:
            return {}, None
        index = pd.DatetimeIndex(self._tail.index)
        arrays = {"tail.times": index.to_numpy("datetime64[us]").view(np.int64), "tail.values": self._tail.to_numpy()}
        return arrays, {"columns": list(self._tail), "is_utc": bool(index.tz), "units": self._units}

    def restore(self, arrays: Arrays, meta: Mapping[str, Any] | None) -> None:
        if meta:
            index = pd.to_datetime(arrays["tail.times"], unit="us", utc=meta["is_utc"])
            self._tail, self._units = pd.DataFrame(arrays["tail.values"], index, meta["columns"]), meta["units"]

    def _joined(self, frame: pd.DataFrame, units: list[str | None]) -> tuple[pd.DataFrame, Any]:
        """Also the time of the first new row."""
        index, tail = pd.DatetimeIndex(frame.index).as_unit("us").rename(None), self._tail
        names = ["/".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame]
        frame = pd.DataFrame(
            frame.to_numpy(float, na_value=np.nan), index.tz_convert("UTC") if index.tz else index, names
        )
        first = frame.index.min()
        if tail is not None and units == self._units and bool(pd.DatetimeIndex(tail.index).tz) == bool(index.tz):
            # Beside rows of another year, the first new one would be taken for a mistyped date.
            is_recent = tail.index >= first - pd.Timedelta(seconds=FAR_S)
            frame = pd.concat([tail[is_recent & (tail.index < first)], frame])
        if len(frame) == 1:  # with nothing else to go by, it lasts a step
            frame = frame.reindex([first - (index.freq or pd.Timedelta(seconds=self._config.step_s)), first])
        return frame, first

    def _read_frame(self, frame: pd.DataFrame, options: FileOptions) -> LoadTable:
        if len(frame) < _TELLING_ROWS and not options.kind:
            try:
                return self._read(frame, replace(options, kind="interval"))
            except InputError:
                pass  # its unit is one of power, or else the same error comes again
        return self._read(frame, options)

    def _read(self, source: Source, options: FileOptions) -> LoadTable:
        config = self._config
        return read_loads(
            source, step_s=config.step_s, timezone=config.given_timezone, options=options, config=config, note=log.debug
        )


def _is_plain(frame: pd.DataFrame) -> bool:
    """Whether it has times in its index, and only numbers in its columns."""
    is_wide = isinstance(frame.index, pd.DatetimeIndex) and frame.columns.is_unique
    return is_wide and all(map(pd.api.types.is_numeric_dtype, frame.dtypes))


def _known(loads: SlotLoads) -> SlotLoads:
    """An empty cell takes nothing back."""
    rows = np.flatnonzero(loads.quality != Quality.UNKNOWN)
    return SlotLoads(loads.start_s, [loads.meters[row] for row in rows.tolist()], loads.kw[rows], loads.quality[rows])
