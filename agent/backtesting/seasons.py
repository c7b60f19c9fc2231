"""The season of each slot, by the latitude of the time zone."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...connectors.domain.cities import city_of
from ...connectors.domain.slots import LoadTable

_TROPIC = 23.44  # degrees
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_NORTHERN = ("winter", "spring", "summer", "autumn")


def seasons_of(loads: LoadTable) -> NDArray[np.object_]:
    """(slot,) names. The tropics have no four seasons, and a zone such as UTC has no place: these get months."""
    times = pd.to_datetime(loads.starts_s, unit="s", utc=True).tz_convert(loads.grid.zone)
    city, names = city_of(loads.grid.timezone), list(_MONTHS)
    if city and abs(city.latitude) > _TROPIC:
        shift = 0 if city.latitude > 0 else 2
        names = [_NORTHERN[(month // 3 + shift) % 4] for month in range(1, 13)]
    return np.array(names, object)[times.month - 1]
