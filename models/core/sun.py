"""Where the sun stands, by the low-precision formulas of the Astronomical Almanac."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_J2000_S = 946_728_000
_DUSK = -0.035  # the sine of 2° below the horizon, where twilight no longer drives an inverter

Values = NDArray[np.float64]


class Place(NamedTuple):
    latitude: float
    longitude: float

    def height(self, times_s: Values) -> Values:
        """The sine of the sun's elevation."""
        days = (times_s - _J2000_S) / 86_400
        anomaly = np.radians(357.528 + 0.9856003 * days)
        ecliptic = np.radians(280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
        tilt, latitude = np.radians(23.439 - 4e-7 * days), np.radians(self.latitude)
        ascension = np.arctan2(np.cos(tilt) * np.sin(ecliptic), np.cos(ecliptic))
        declination = np.arcsin(np.sin(tilt) * np.sin(ecliptic))
        hour_angle = np.radians(280.46061837 + 360.98564736629 * days + self.longitude) - ascension
        across = np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
        return np.asarray(np.sin(latitude) * np.sin(declination) + across)

    def is_dark(self, times_s: Values) -> NDArray[np.bool_]:
        return self.height(times_s) < _DUSK

    def clear_sky(self, times_s: Values) -> Values:
        """W/m² on level ground, by Haurwitz 1945."""
        height = self.height(times_s).clip(min=1e-6)
        return np.asarray(1098 * height * np.exp(-0.057 / height))
