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
from ...connectors.files.units import parse_unit
from ...models.core.state import Arrays
from ..config import Config
from ..past.reading import Source, read_loads
from ..past.walk import Past, closings_of

log = logging.getLogger(__name__)

_TELLING_ROWS = 24  # fewer do not tell a counter from a load that rises
_TAIL = pd.Timedelta("2h")
WALKED_GAP_S = 30 * 86_400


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
        """A slot that a frame does not finish waits for the next. One that is split between two files is unknown."""
        step_s, floor = self._config.step_s, self._config.grid.floor
        if isinstance(source, pd.DataFrame) and _is_plain(source):
            if not (found := self._read_behind_the_tail(source, replace(options, stamps="start"))):
                return Piece([], ())
            loads, from_s = found[0], floor(found[1])
        else:
            loads, self._tail = self._read(source, options), None
            from_s = loads.start_s
            if until_s is not None and loads.span_s and loads.span_s[0] > from_s:
                loads.quality[0] = Quality.UNKNOWN
        end_s = floor(loads.span_s[1]) if loads.span_s else loads.start_s + step_s * len(loads.kw)
        begin_s = loads.start_s if until_s is None else max(until_s, from_s - WALKED_GAP_S)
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

    def _read_behind_the_tail(self, piece: pd.DataFrame, options: FileOptions) -> tuple[LoadTable, float] | None:
        """Also the time of the first new row. None while there is too little for a slot."""
        units, interval = [options.unit, options.kind], pd.DatetimeIndex(piece.index).freq
        tail = self._tail if units == self._units else None
        frame = new = self._dated(piece, None if tail is None else tail.index[-1])
        if tail is not None and len(new) and bool(tail.index[0].tz) == bool(new.index[0].tz):
            interval = tail.index[-1] - tail.index[-2] if len(tail) > 1 else interval
            tail = tail[tail.index > new.index[0] - pd.Timedelta(seconds=FAR_S)]  # or the new rows look mistyped
            frame = new.combine_first(_at_the_new_interval(tail, new))
        if (valued := frame.dropna(how="all")).empty or new.empty:
            return None
        if len(frame) == 1 and interval:
            frame = frame.reindex([frame.index[0] - interval, frame.index[0]])
        loads = None
        try:
            loads = self._read_frame(frame, options)
        except InputError:
            parse_unit(options.unit or "kWh")
            if frame.index[-1] - frame.index[0] >= pd.Timedelta(seconds=2 * self._config.step_s):
                raise
        is_recent = (valued.index > valued.index[-1] - _TAIL) | (np.arange(len(valued))[::-1] < 2 * _TELLING_ROWS)
        self._tail, self._units = valued[is_recent], units
        return (loads, new.index[0].timestamp()) if loads else None

    def _dated(self, piece: pd.DataFrame, last: Any) -> pd.DataFrame:
        """In order and in UTC. A local time that occurs twice is the second once the rows have passed the first."""
        index = pd.DatetimeIndex(piece.index).as_unit("us").rename(None)
        if not index.tz and (zone := self._config.given_timezone):
            early, late = (index.tz_localize(zone, np.full(len(index), dst), "NaT") for dst in (True, False))
            is_late = np.zeros(len(index), bool)
            for row in np.flatnonzero(early < late).tolist():
                before = (late if is_late[row - 1] else early)[row - 1] if row else last
                is_late[row] = before is not None and early[row] <= before < late[row]
            index = early.where(~is_late, late)
        names = ["/".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in piece]
        frame = pd.DataFrame(
            piece.to_numpy(float, na_value=np.nan), index.tz_convert("UTC") if index.tz else index, names
        )
        return frame[index.notna() & ~index.duplicated(keep="last")].sort_index()

    def _read_frame(self, frame: pd.DataFrame, options: FileOptions) -> LoadTable:
        options = replace(options, by_name=True)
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


def _at_the_new_interval(tail: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The tail, less the rows from before a change of interval. Longer gaps count only when they have come thrice."""
    times = tail.index.union(new.index)
    gaps = np.diff(times.to_numpy("datetime64[us]").view(np.int64))
    others = np.flatnonzero(gaps != gaps[-1:]).tolist()
    if others and (gaps[-1] < gaps[others].min() or len(gaps) - others[-1] > 3) and gaps[-1] != np.median(gaps):
        return tail.iloc[np.flatnonzero(tail.index >= times[others[-1] + 1])]
    return tail


def _is_plain(frame: pd.DataFrame) -> bool:
    """Whether it has times in its index, and only numbers in its columns."""
    is_wide = isinstance(frame.index, pd.DatetimeIndex) and frame.columns.is_unique
    return is_wide and all(map(pd.api.types.is_numeric_dtype, frame.dtypes))


def _known(loads: SlotLoads) -> SlotLoads:
    """An empty cell takes nothing back."""
    rows = np.flatnonzero(loads.quality != Quality.UNKNOWN)
    return SlotLoads(loads.start_s, [loads.meters[row] for row in rows.tolist()], loads.kw[rows], loads.quality[rows])
