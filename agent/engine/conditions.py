"""What the models are told beside the loads: the calendar, the weather and the sensors."""

import numpy as np
from numpy.typing import NDArray

from ...connectors.domain.ids import site_of
from ...models.core.spec import Spec
from ...models.core.window import Surroundings
from ...models.fleet.fleet import Fleet
from ..config.forecasting import Forecasting
from .calendar import Calendar
from .sensors import Sensors
from .weather import Weather


class Conditions:
    def __init__(self, settings: Forecasting, spec: Spec) -> None:
        self.weather, self.sensors = Weather(), Sensors(spec.past)
        self.calendar, self._spec = Calendar(settings), spec
        self._zone_rows = np.empty((0, 0), np.int64)

    def around(self, fleet: Fleet) -> Surroundings:
        """At the close of the fleet's newest slot."""
        spec, meters = self._spec, fleet.meters[: fleet.awake]
        first, count = (fleet.history.slot or 0) + 1 - spec.past, spec.past + spec.ahead
        stations, weather = self.weather.resample((first + 0.5 + np.arange(count)) * spec.step_s + spec.phase_s)
        station = np.zeros(len(meters), np.int64)
        if len(stations) > 1:
            station[:] = [stations.get(meter) or stations.get(site_of(meter), 0) for meter in meters]
        sensors, rows = self.sensors.resolve([*meters, *(zone.id for zone in spec.zones)])  # a zone needs no load
        self._zone_rows = rows[len(meters) :]
        return Surroundings(*self.calendar.slots(first, count), weather, station, sensors, rows[: len(meters)])

    def of_zones(self) -> NDArray[np.float32]:
        """The (zone, kind, slot) sensors, after `around`."""
        return self.sensors.values[self._zone_rows]
