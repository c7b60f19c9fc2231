"""What the models are told beside the loads: the calendar, the weather, the sensors, inputs and events."""

import numpy as np
from numpy.typing import NDArray

from ...connectors.domain.ids import site_of
from ...connectors.domain.told import Event, Input, Told
from ...models.core.spec import Spec
from ...models.core.window import Surroundings
from ...models.fleet.fleet import Fleet
from ..config.forecasting import Forecasting
from .calendar import Calendar
from .events import Events
from .inputs import Inputs
from .sensors import Sensors
from .weather import Weather


class Conditions:
    def __init__(self, settings: Forecasting, spec: Spec) -> None:
        self.weather, self.sensors = Weather(), Sensors(spec.past)
        self.inputs, self.events = Inputs(), Events(settings.grid, spec.past)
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
        calendar, edges_s = (
            self.calendar.slots(first, count),
            (first + np.arange(count + 1.0)) * spec.step_s + spec.phase_s,
        )
        inputs = self.inputs.resample(edges_s, spec.step_s, meters) if self.inputs else {}
        days_off = self.events.days_off(fleet.meters, len(meters), calendar[0] // spec.day) if self.events else None
        return Surroundings(*calendar, weather, station, sensors, rows[: len(meters)], inputs, days_off)

    def told(self) -> list[Told]:
        """All that it holds, as if known in advance."""
        items: list[Event | Input] = [*self.events.items(), *self.inputs.items()]
        return [Told(-np.inf, item) for item in items]

    def of_zones(self) -> NDArray[np.float32]:
        """The (zone, kind, slot) sensors, after `around`."""
        return self.sensors.values[self._zone_rows]
