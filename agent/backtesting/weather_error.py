"""A weather forecast that is wrong (Chitalia et al. 2020, §4.5.3)."""

from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ...models.core.spec import seeded
from ...models.core.window import Surroundings
from ...models.fleet.fleet import Fleet
from ..engine.conditions import Conditions

# In the order of WEATHER. A percentage of °C would vanish at freezing point, so it is taken of 10 °C at least.
_LEAST_SIZE = np.array([10, 0, 0, 0])
_LOWEST, _HIGHEST = np.array([-np.inf, 0, 0, 0]), np.array([np.inf, 100, np.inf, np.inf])
_HOURS = 100_003  # after which the draws repeat


class Misinformed(Conditions):
    """The weather of slots to come has Gaussian noise. Once a slot has closed, its weather is known as it was.

    An hour has one draw, whatever the step, the issue time and the percentage, so that variants differ by size alone.
    """

    weather_error = 0.0  # three standard deviations, in percent of the value

    def around(self, fleet: Fleet) -> Surroundings:
        around, spec = super().around(fleet), self._spec
        if not self.weather_error:
            return around
        weather = around.weather.copy()
        ahead = weather[:, spec.past :]
        draws = _draws()[around.local_slot[spec.past :] // spec.hour % _HOURS]
        ahead += draws * self.weather_error / 300 * np.maximum(np.abs(ahead), _LEAST_SIZE)
        ahead.clip(_LOWEST, _HIGHEST, out=ahead)
        return replace(around, weather=weather)


@cache
def _draws() -> NDArray[np.float64]:
    return seeded("weather error").standard_normal((_HOURS, len(_LEAST_SIZE)))
