"""The one engine behind `run`, `demo` and `backtest`: closed slots in, forecasts out."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...connectors.domain.errors import InputError
from ...connectors.domain.forecasts import Forecasts
from ...connectors.domain.ids import site_of
from ...connectors.domain.readings import WeatherReading
from ...connectors.domain.slots import Closing, Quality, SlotLoads
from ...models.core.state import Arrays
from ...models.core.window import Surroundings
from ...models.fleet.fleet import Fleet
from ..config.forecasting import Forecasting
from .calendar import Calendar
from .groups import Groups
from .heat import heat_gains
from .sensors import Sensors
from .specs import networks_of, spec_of
from .weather import Weather

if TYPE_CHECKING:
    from ...models.lab.training.trained import Trained


class Incompatible(Exception):
    """A snapshot was made under settings that give its contents another meaning."""


class Engine:
    """It has no clock and does no I/O: the same closings and weather give the same forecasts."""

    def __init__(self, settings: Forecasting, trained: Mapping[str, "Trained"] | None = None) -> None:
        self._settings = settings
        spec = spec_of(settings)
        self._spec = replace(spec, trained={**spec.trained, **(trained or {})})
        self._grid = settings.grid
        self._calendar = Calendar(settings)
        self._weather = Weather()
        self._sensors = Sensors(spec.past)
        self._zones = [zone.id for zone in spec.zones]
        self._fleet, self._groups = self._new_fleet()

    def add_weather(self, reading: WeatherReading) -> None:
        self._weather.add(reading)

    def step(self, closing: Closing) -> Forecasts:
        """Learn from a slot that has closed, and forecast from its end. Slots may be skipped, but not repeated."""
        slot = self._slot(closing.loads)
        self._fleet.history.advance(slot)
        self._sensors.advance(slot)
        self._sensors.write(-1, closing.sensors)
        written = (*closing.corrections, closing.loads)
        for loads in written:
            self._write(loads)
        self._groups.update(slot)
        around = self._surroundings(slot)
        derived = self._derive(
            [loads for loads in written if 0 <= slot - self._slot(loads) < self._fleet.spec.past], around
        )
        issued = self._fleet.step(around)
        kw, active = issued.kw.cpu().numpy(), self._groups.active
        self._groups.reconcile(kw)
        forecasts = Forecasts(
            start_s=closing.loads.start_s + self._grid.step_s,
            step_s=self._grid.step_s,
            model=self._settings.model,
            meters=[self._fleet.meters[row] for row in active.tolist()],
            kw=kw[active],
            reasons={name: values.cpu().numpy()[active] for name, values in issued.reasons.items()},
            derived=derived,
        )
        if not self._zones:
            return forecasts
        sensors, rows = self._sensed()
        return replace(
            forecasts, heat=tuple(heat_gains(self._spec, forecasts, around, sensors[rows[-len(self._zones) :]]))
        )

    @property
    def meters(self) -> list[str]:
        """Those that have had a load of their own."""
        return [self._fleet.meters[row] for row in self._groups.metered.tolist()]

    @property
    def unused_networks(self) -> list[str]:
        """Those of `network.trained` that do not forecast."""
        return sorted(self._spec.trained.keys() - set(networks_of(self._settings)))

    def graft(self, donor: "Engine") -> None:
        """Give the donor's meters what they have learned there, so that the others need not learn again."""
        self._fleet.graft(
            donor._fleet, sorted({*donor.meters, *(donor._fleet.row_of.keys() - self._fleet.row_of.keys())})
        )
        self._sensors.graft(donor._sensors)
        self._groups.disturb(donor.meters)

    def keep(self, has: Callable[[str], bool], shares: Callable[[str], bool]) -> None:
        """Drop whole sites. `has` chooses the meters and groups that stay, and `shares` the weather and sensors."""
        self._fleet.remove(name for name in self._fleet.meters if not has(name))
        self._sensors.keep(shares)
        self._weather.keep(shares)

    def absorb(self, donor: "Engine") -> None:
        """Take over other sites, just as they are."""
        if donor._fleet.meters:
            self._fleet.graft(donor._fleet, donor._fleet.meters)
        self._sensors.graft(donor._sensors)
        self._weather.absorb(donor._weather)

    def forget(self, meter: str) -> None:
        self._fleet.remove([meter])
        self._sensors.rename(meter, None)
        self._groups.disturb([meter])

    def rename(self, old: str, new: str) -> None:
        """A meter or a group. Where a group already has the new id, a meter becomes its own, and a group gives way."""
        self._sensors.rename(old, new)
        if new in self._fleet.row_of and old not in self.meters:
            return
        if new not in self.meters:
            self._fleet.remove([new])
        self._fleet.rename(old, new)
        self._groups.disturb([old, new])

    def snapshot(self, *, copy: bool = True) -> tuple[Arrays, dict[str, Any]]:
        """All state, as arrays for safetensors and a description for JSON. Without `copy`, the next step alters it."""
        sites, points = self._weather.save()
        arrays = self._fleet.save(copy=copy) | {f"weather.{number}": array for number, array in enumerate(points)}
        sensors, arrays["sensors"] = self._sensors.save()
        meters = list(self._fleet.meters)
        return arrays, {"settings": self._essentials(), "meters": meters, "weather_sites": sites, "sensors": sensors}

    def restore(self, arrays: Mapping[str, NDArray[Any]], meta: Mapping[str, Any]) -> None:
        """Continue from a snapshot. If that raises `Incompatible`, only the weather has been taken over."""
        sites = meta["weather_sites"]
        self._weather.load(sites, [arrays[f"weather.{number}"] for number in range(len(sites))])
        then, now = meta["settings"], self._essentials()
        changes = [f"{key} was {then.get(key)} and is now {now[key]}" for key in now if then.get(key) != now[key]]
        if changes:
            raise Incompatible("; ".join(changes))
        fleet, groups = self._new_fleet()
        fleet.admit(meta["meters"])
        try:
            fleet.load(arrays)
        except ValueError as error:
            raise Incompatible(str(error)) from error
        self._fleet, self._groups = fleet, groups
        self._sensors.load(meta["sensors"], arrays["sensors"])

    def _essentials(self) -> dict[str, Any]:
        settings = self._settings
        return {
            "timezone": settings.timezone,
            "step": f"{settings.step_s} s",
            "horizon": f"{settings.horizon_s} s",
            "model": settings.model,
            "auto.experts": list(settings.auto.experts),
            "clsaf.unroll": settings.clsaf.unroll,
            **{f"network {name}": self._describe_network(name) for name in networks_of(settings)},
        }

    def _describe_network(self, name: str) -> str:
        spec = self._spec
        if name in spec.trained:
            return f"trained ({spec.trained[name].digest}){' and learning online' if spec.online else ''}"
        return f"untrained, with {dict(spec.network) or 'its defaults'}"

    def _new_fleet(self) -> tuple[Fleet, Groups]:
        settings = self._settings
        try:
            fleet = Fleet(settings.model, self._spec)
        except ValueError as error:
            raise InputError(str(error)) from error
        return fleet, Groups(fleet, settings.retire_after_s / settings.step_s)

    def _slot(self, loads: SlotLoads) -> int:
        return (loads.start_s - self._grid.phase_s) // self._grid.step_s

    def _write(self, loads: SlotLoads) -> None:
        fleet = self._fleet
        known = (loads.quality != Quality.UNKNOWN) & np.isfinite(loads.kw)
        rows = np.array([fleet.row_of.get(meter, -1) for meter in loads.meters], np.int64)
        if (joining := np.flatnonzero(known & (rows < 0))).size:
            fleet.admit(loads.meters[index] for index in joining.tolist())
            rows = np.array([fleet.row_of.get(meter, -1) for meter in loads.meters], np.int64)
        kw, measured = np.where(known, loads.kw, np.nan), loads.quality == Quality.MEASURED
        fleet.history.write(self._slot(loads), rows[rows >= 0], kw[rows >= 0], measured[rows >= 0])
        self._groups.hear(rows[known], self._slot(loads))

    def _derive(self, written: list[SlotLoads], around: Surroundings) -> list[SlotLoads]:
        """The loads of the groups in the slots that were just written."""
        fleet, derived = self._fleet, []
        results = self._groups.add_up([self._slot(loads) for loads in written], around)
        for loads, (rows, kw, quality) in zip(written, results, strict=False):
            derived.append(SlotLoads(loads.start_s, [fleet.meters[row] for row in rows.tolist()], kw, quality))
        return derived

    def _surroundings(self, slot: int) -> Surroundings:
        spec, grid = self._fleet.spec, self._grid
        first, count = slot + 1 - spec.past, spec.past + spec.ahead
        stations, weather = self._weather.resample((first + 0.5 + np.arange(count)) * grid.step_s + grid.phase_s)
        meters = self._fleet.meters
        station = (
            [stations.get(meter) or stations.get(site_of(meter), 0) for meter in meters]
            if len(stations) > 1
            else [0] * len(meters)
        )
        calendar = self._calendar.slots(first, count)
        sensors, rows = self._sensed()
        return Surroundings(*calendar, weather, np.array(station, np.int64), sensors, rows[: len(meters)])

    def _sensed(self) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
        """The sensors of the meters, and after them those of the zones, whose ids need not have a load."""
        return self._sensors.resolve([*self._fleet.meters, *self._zones])
