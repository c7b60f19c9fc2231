"""The season of each slot, by the latitude of the time zone."""

import re
from importlib import resources

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...connectors.slots import LoadTable

_TROPIC = 23.44  # degrees
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_NORTHERN = ("winter", "spring", "summer", "autumn")


def seasons_of(loads: LoadTable) -> NDArray[np.object_]:
    """(slot,) names. The tropics have no four seasons, and a zone such as UTC has no place: these get months."""
    times = pd.to_datetime(loads.starts_s, unit="s", utc=True).tz_convert(loads.grid.zone)
    latitude, names = _latitude(loads.grid.timezone), list(_MONTHS)
    if abs(latitude) > _TROPIC:
        shift = 0 if latitude > 0 else 2
        names = [_NORTHERN[(month // 3 + shift) % 4] for month in range(1, 13)]
    return np.array(names, object)[times.month - 1]


def _latitude(timezone: str) -> float:
    """That of the zone's city, or 0 where it has none."""
    table = resources.files("tzdata").joinpath("zoneinfo", "zone.tab").read_text("utf-8")
    found = re.search(rf"^\w\w\t([+-])(\d\d)(\d\d)\S+\t{re.escape(timezone)}(\t|$)", table, re.MULTILINE)
    return float(f"{found[1]}1") * (int(found[2]) + int(found[3]) / 60) if found else 0.0
