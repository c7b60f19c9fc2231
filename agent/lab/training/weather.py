"""The weather of a whole history, as the engine would have seen it slot by slot."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ....connectors.domain.grid import DAY_S
from ...engine.weather import Weather, readings_of, row_times_s

# `Weather` holds about two months of a station that reports every minute, so a history goes through it in pieces.
_PIECE_DAYS = 30
_OVERLAP_DAYS = 2  # as far back as `Weather` looks for a missing value


def weather_by_slot(weather: pd.DataFrame | None, start_s: int, step_s: int, slots: int) -> NDArray[np.float32]:
    """(1, slot, WEATHER) from a file's rows."""
    day, middles_s = DAY_S // step_s, start_s + (np.arange(slots) + 0.5) * step_s
    pieces = []
    for first in range(0, slots, _PIECE_DAYS * day):
        overlap = min(first, _OVERLAP_DAYS * day)
        wanted_s, station = middles_s[first - overlap : first + _PIECE_DAYS * day], Weather()
        if weather is not None:
            begin, end = np.searchsorted(row_times_s(weather), [wanted_s[0] - DAY_S, wanted_s[-1] + DAY_S])
            for reading in readings_of(weather.iloc[begin:end]):
                station.add(reading)
        pieces.append(station.resample(wanted_s)[1][:, overlap:])
    return np.concatenate(pieces, axis=1)
