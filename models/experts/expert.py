"""What a user's own model is, and what it is shown."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..core.recipe import SENSOR_INPUTS, WEATHER_INPUTS
from ..core.spec import LEVELS
from ..core.window import Window


class View:
    """All that is known of the meters and groups when a slot closes. The arrays are the expert's own to change.

    The `past` axis is the last 30 days, newest last. The `time` axis is those slots, and then the `leads` to forecast.
    """

    levels = LEVELS
    """Those of the quantiles."""

    def __init__(self, window: Window) -> None:
        self._window, self._spec, self._around = window, window.spec, window.around
        self._columns = np.arange(window.spec.past + window.spec.leads)
        self.ids: tuple[str, ...] = tuple(window.meters)
        """Of each row. Meters come and go, so keep what you learn by id and not by row."""
        self.leads: int = window.spec.leads
        """How many slots to forecast."""
        self.step_s: int = window.spec.step_s
        self.day: int = window.spec.day
        """Slots in 24 hours."""

    @cached_property
    def load(self) -> NDArray[np.float32]:
        """(meter, past) kW, NaN where unknown, with freak values cut down."""
        return self._window.load.cpu().numpy().copy()

    @cached_property
    def measured(self) -> NDArray[np.bool_]:
        """(meter, past): the loads that are not estimates."""
        return self._window.measured.cpu().numpy().copy()

    @cached_property
    def fresh(self) -> NDArray[np.bool_]:
        """(meter, past): the measurements that have come or been corrected since the last slot, to learn from."""
        fresh = self._window.fresh
        return np.pad(fresh[:, ::-1], ((0, 0), (self._spec.past - fresh.shape[1], 0)))

    @cached_property
    def times(self) -> NDArray[np.datetime64]:
        """(time,): the start of each slot, in UTC."""
        slots = self._window.slot + 1 - self._spec.past + self._columns
        return (slots * self.step_s + self._spec.phase_s).astype("datetime64[s]")

    @cached_property
    def local_times(self) -> NDArray[np.datetime64]:
        """(time,): the same on the local clock."""
        return (self._around.local_slot[self._columns] * self.step_s).astype("datetime64[s]")

    @cached_property
    def closed(self) -> NDArray[np.bool_]:
        """(meter, time): whether the slot is on a weekend, a public holiday or another day off."""
        own = self._around.days_off
        closed = np.tile(self._around.closed[self._columns], (len(self.ids), 1))
        return closed if own is None else closed | own.values[:, self._columns][own.row]

    @cached_property
    def weather(self) -> dict[str, NDArray[np.float32]]:
        """(meter, time) `temperature` °C, `humidity` %, `wind_speed` m/s and `solar` W/m², NaN where unknown."""
        weather, station = self._around.weather[:, self._columns], self._around.station
        return {name: weather[station, :, index] for index, name in enumerate(WEATHER_INPUTS)}

    @cached_property
    def inputs(self) -> dict[str, NDArray[np.float32]]:
        """(meter, time) inputs and sensors by name, NaN where unknown. A name is there only once it has come."""
        around, rows = self._around, np.arange(len(self.ids))[:, None]
        kinds = [] if around.sensor is None else np.flatnonzero(around.sensor.any(0)).tolist()
        sensed = {SENSOR_INPUTS[kind]: around.sensed(kind, rows, self._columns) for kind in kinds}
        return sensed | {name: values[:, self._columns][row] for name, (values, row) in around.inputs.items()}


class Expert(ABC):
    """A model of your own. One object, made without arguments, serves all meters. Only `forecast` is required.

    class Yesterday(Expert):
        def forecast(self, view):
            return view.load[:, -view.day :][:, : view.leads]
    """

    version: int = 1
    """Raise it when `load` can no longer read what was saved. The expert then relearns from the stored slots."""

    @abstractmethod
    def forecast(self, view: View) -> ArrayLike | tuple[ArrayLike, ArrayLike]:
        """(meter, lead) means in kW, or those and (meter, lead, level) quantiles. It must change no state.

        NaN, and any leads that are left off the end, mean no opinion.
        """

    def learn(self, view: View) -> None:  # noqa: B027 (it is optional)
        """Called when a slot closes, before `forecast`."""

    def save(self) -> Any:
        """All that was learned, as what JSON can hold, NumPy arrays and bytes. Without it, each start relearns."""
        return None

    def load(self, state: Any) -> None:  # noqa: B027
        """Take over what `save` gave."""

    def forget(self, ids: Sequence[str]) -> None:  # noqa: B027
        """Drop what was learned of these meters. They have gone, or their forecasts were nonsense."""
