"""What a model may know when a slot closes: past loads, and the calendar and weather on both sides of now."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .spec import Spec
from .spikes import tame

T = TypeVar("T")


@dataclass(frozen=True)
class Surroundings:
    """Calendar, weather and sensors. The time axis has the `spec.past` slots up to now, and then `spec.ahead` more."""

    local_slot: NDArray[np.int64]  # (time,): slots since 1970 on the local clock; it jumps where the clock does
    closed: NDArray[np.bool_]  # (time,): weekend, public holiday or one of the user's closed days
    holiday: NDArray[np.bool_]  # (time,): closed, though not a weekend
    weather: NDArray[np.float32]  # (station, time, [°C, relative humidity %, m/s, W/m²]), NaN where unknown
    station: NDArray[np.int64]  # (meter,)
    sensors: NDArray[np.float32] | None = None  # (sensor, time up to now), NaN where unknown; the first is no sensor
    sensor: NDArray[np.int64] | None = None  # (meter, [occupants, CO₂ ppm, indoor °C]): rows of `sensors`

    def select(self, rows: slice | NDArray[np.int64]) -> "Surroundings":
        return replace(self, station=self.station[rows], sensor=None if self.sensor is None else self.sensor[rows])

    def sensed(self, kind: int, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[np.float32]:
        """One kind of sensor, NaN where unknown. `rows` and `columns` broadcast together."""
        if self.sensors is None or self.sensor is None:
            return np.full(np.broadcast_shapes(rows.shape, columns.shape), np.nan, np.float32)
        is_inside = (columns >= 0) & (columns < self.sensors.shape[1])
        values = self.sensors[self.sensor[rows, kind], np.where(is_inside, columns, 0)]
        return np.where(is_inside, values, np.float32(np.nan))


@dataclass(frozen=True)
class Window:
    """Some meters of the fleet at the close of one slot. Tensors are on the device; arrays steer, on the host."""

    spec: Spec
    slot: int  # the newest closed slot, counted from 1970
    rows: slice  # where these meters stand in the fleet
    meters: Sequence[str]
    raw: Tensor  # (meter, past) kW, NaN where unknown; the last column is `slot`
    measured: Tensor  # (meter, past): final measurements, the only loads to learn from
    last: Tensor  # (meter,): the newest known load, however old
    fresh: NDArray[np.bool_]  # (meter, age): measured slots to learn from now; age 0 is `slot`
    lifetime: NDArray[np.int64]  # (meter,): slots since the meter joined, this one included
    seen: NDArray[np.int64]  # (meter,): how many of them were measured
    around: Surroundings
    whole: "Window | None" = None  # for a block, the window of the whole fleet

    def tensor(self, array: NDArray[np.generic]) -> Tensor:
        return torch.as_tensor(array, device=self.spec.device)

    @property
    def ends_the_day(self) -> bool:
        today, tomorrow = self.around.local_slot[self.spec.past - 1 : self.spec.past + 1] // self.spec.day
        return bool(today != tomorrow)

    def block(self, start: int, stop: int) -> "Window":
        return replace(self.select(slice(start, stop)), rows=slice(start, stop), whole=self)

    def select(self, rows: slice | NDArray[np.int64]) -> "Window":
        """Some of these meters. The result's `rows` no longer says where they stand."""
        index = rows if isinstance(rows, slice) else self.tensor(rows)
        return replace(
            self,
            rows=slice(0, 0),
            meters=self.meters[rows] if isinstance(rows, slice) else [self.meters[row] for row in rows],
            raw=self.raw[index],
            measured=self.measured[index],
            last=self.last[index],
            fresh=self.fresh[rows],
            lifetime=self.lifetime[rows],
            seen=self.seen[rows],
            around=self.around.select(rows),
        )

    def lessons(self) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each slot that some meter is to learn from now, oldest first: its age, its loads, and which meters."""
        for age in np.flatnonzero(self.fresh.any(0))[::-1].tolist():
            mask = self.tensor(self.fresh[:, age])
            yield age, torch.where(mask, self.load[:, -1 - age], 0), mask

    def once(self, name: str, work_out: Callable[[], T]) -> T:
        """Something about this window that is worked out once, however many models ask for it."""
        if name not in self._derived:
            self._derived[name] = work_out()
        return cast(T, self._derived[name])

    @cached_property
    def _derived(self) -> dict[str, Any]:
        return {}

    @cached_property
    def load(self) -> Tensor:
        """`raw`, with freak values cut down so that they cannot distort weeks of forecasts."""
        return tame(self.raw, self.spec.day)

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """The lowest and the highest load in the window, or the last load where the window is empty."""
        low = self.load.nan_to_num(torch.inf).amin(1)
        high = self.load.nan_to_num(-torch.inf).amax(1)
        return torch.where(low <= high, low, self.last), torch.where(low <= high, high, self.last)

    @cached_property
    def latest(self) -> Tensor:
        """`last`, tamed like `load`."""
        return self.last.clamp(*self.bounds)

    @cached_property
    def week(self) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of the last seven days. The deviation is never quite 0."""
        change = self.load[:, -7 * self.spec.day :] - self.latest[:, None]
        count = (change == change).sum(1).clamp(min=1)
        shift = change.nansum(1) / count
        deviation = ((change - shift[:, None]).square().nansum(1) / count).sqrt()
        mean = self.latest + shift
        return mean, deviation.maximum(1e-4 * mean.abs() + 1e-9)

    @cached_property
    def station(self) -> Tensor:
        return self.tensor(self.around.station)
