"""What a model may know when a slot closes: past loads, and the calendar and weather on both sides of now."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .levels import Rescaled, rescale
from .spec import Spec
from .spikes import tame, without_burst

T = TypeVar("T")
_SETTLING_DAYS = 4


class ByMeter(NamedTuple):
    """Something that some meters have, and may share."""

    values: NDArray[Any]  # (series, time); the first is for the meters that have none
    row: NDArray[np.int64]  # (meter,)


@dataclass(frozen=True)
class Surroundings:
    """All but the loads. The time axis has the `spec.past` slots up to now, and then `spec.ahead` more."""

    local_slot: NDArray[np.int64]  # (time,): slots since 1970 on the local clock; it jumps where the clock does
    closed: NDArray[np.bool_]  # (time,): weekend, public holiday or one of the user's closed days
    holiday: NDArray[np.bool_]  # (time,): closed, though not a weekend
    weather: NDArray[np.float32]  # (station, time, [°C, relative humidity %, m/s, W/m²]), NaN where unknown
    station: NDArray[np.int64]  # (meter,)
    sensors: NDArray[np.float32] | None = None  # (sensor, time up to now), NaN where unknown; the first is no sensor
    sensor: NDArray[np.int64] | None = None  # (meter, [occupants, CO₂ ppm, indoor °C]): rows of `sensors`
    inputs: Mapping[str, ByMeter] = field(default_factory=dict)  # NaN where unknown
    days_off: ByMeter | None = None  # those of some meters alone

    def select(self, rows: slice | NDArray[np.int64]) -> "Surroundings":
        """If all of these meters have the same days off, those become part of the calendar."""
        sensor = None if self.sensor is None else self.sensor[rows]
        inputs = {name: ByMeter(values, row[rows]) for name, (values, row) in self.inputs.items()}
        chosen = replace(self, station=self.station[rows], sensor=sensor, inputs=inputs)
        if self.days_off is None:
            return chosen
        days, row = self.days_off.values, self.days_off.row[rows]
        if not len(row) or (row != row[0]).any():
            return replace(chosen, days_off=ByMeter(days, row))
        own = days[row[0]]
        return replace(chosen, closed=self.closed | own, holiday=self.holiday | (own & ~self.closed), days_off=None)

    def earlier(self, slots: int) -> "Surroundings":
        """Those of so many slots ago, as far as they are known now."""

        def back(values: NDArray[Any], axis: int = -1) -> NDArray[Any]:
            shifted = np.roll(values, slots, axis)
            np.moveaxis(shifted, axis, 0)[:slots] = False if values.dtype == bool else np.nan
            return shifted

        local_slot = np.append(self.local_slot[0] + np.arange(-slots, 0), self.local_slot[:-slots])
        return replace(
            self,
            local_slot=local_slot,
            closed=back(self.closed),
            holiday=back(self.holiday),
            weather=back(self.weather, 1),
            sensors=None if self.sensors is None else back(self.sensors),
            inputs={name: ByMeter(back(values), row) for name, (values, row) in self.inputs.items()},
            days_off=self.days_off and ByMeter(back(self.days_off.values), self.days_off.row),
        )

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
    keys: NDArray[np.int64]  # (meter,): a number that stays with the meter
    raw: Tensor  # (meter, past) kW, NaN where unknown; the last column is `slot`
    measured: Tensor  # (meter, past): final measurements, the only loads to learn from
    last: Tensor  # (meter,): the newest known load, however old
    gap: NDArray[np.int64]  # (meter,): how many slots ago that was
    fresh: NDArray[np.bool_]  # (meter, age): measured slots to learn from now; age 0 is `slot`
    lifetime: NDArray[np.int64]  # (meter,): slots since the meter joined, this one included
    seen: NDArray[np.int64]  # (meter,): how many of them were measured
    around: Surroundings
    veiled: NDArray[np.float32] | None = None  # (meter,): the share of the last week for which usual loads stand in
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
            keys=self.keys[rows],
            gap=self.gap[rows],
            veiled=None if self.veiled is None else self.veiled[rows],
            raw=self.raw[index],
            measured=self.measured[index],
            last=self.last[index],
            fresh=self.fresh[rows],
            lifetime=self.lifetime[rows],
            seen=self.seen[rows],
            around=self.around.select(rows),
        )

    def lessons(self, ages: int | None = None) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each slot that some meter is to learn from now, oldest first: its age, its loads, and which meters."""
        for age in np.flatnonzero(self.fresh[:, :ages].any(0))[::-1].tolist():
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
        """`raw` on its present scale, with freak values cut down so that they cannot distort weeks of forecasts."""
        return tame(without_burst(self.rescaled.load, self.spec.day), self.spec.day)

    @cached_property
    def rescaled(self) -> Rescaled:
        spec, around = self.spec, self.around
        kinds = around.local_slot[: spec.past] // spec.hour % 24 + 24 * around.closed[: spec.past]
        return rescale(self.raw, kinds, spec.hour)

    @cached_property
    def stepped(self) -> NDArray[np.int64]:
        """The meters whose scale has changed in the last few days. What was learned of them is on the old one."""
        return np.flatnonzero((self.rescaled.age > 0) & (self.rescaled.age <= _SETTLING_DAYS * self.spec.day))

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """The lowest and the highest load in the window, or the last load where the window is empty."""
        low = self.load.nan_to_num(torch.inf).amin(1)
        high = self.load.nan_to_num(-torch.inf).amax(1)
        return torch.where(low <= high, low, self.last), torch.where(low <= high, high, self.last)

    @cached_property
    def known(self) -> Tensor:
        """(meter,): how many slots of the window are measured."""
        return torch.count_nonzero(self.measured, 1)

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
