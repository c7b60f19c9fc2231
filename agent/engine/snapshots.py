"""An engine's state as arrays and JSON, in parts that each have a name and a version, and load by themselves."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ...models.core.state import Arrays, Superseded, Unreadable
from ...models.fleet.auto import INPUT
from . import format1
from .engine import Engine

Snapshot = tuple[Arrays, dict[str, Any]]


class Incompatible(Exception):
    """A snapshot was made on other slots, so no part of it is of use."""


class Restored(NamedTuple):
    to_relearn: list[str]  # parts that are new, or whose saved state is of no use
    dropped: dict[str, Superseded]  # saved parts that were not taken over, and why

    @property
    def has_unreadable(self) -> bool:
        return any(isinstance(cause, Unreadable) for cause in self.dropped.values())


def snapshot(engine: Engine, *, copy: bool = True) -> Snapshot:
    """Without `copy`, the next step alters it."""
    parts, conditions = engine.fleet.parts.items(), engine.conditions
    arrays = {f"{name}/{key}": array for name, part in parts for key, array in part.save(copy=copy).items()}
    sites, points = conditions.weather.save()
    arrays |= {f"weather.{number}": array for number, array in enumerate(points)}
    sensors, arrays["sensors"] = conditions.sensors.save()
    inputs, arrays["inputs"] = conditions.inputs.save()
    return arrays, {
        "inputs": inputs,
        "events": conditions.events.save(),
        "slots": _slots(engine),
        "meters": list(engine.fleet.meters),
        "parts": {name: part.describe() for name, part in parts},
        "weather_sites": sites,
        "sensors": sensors,
    }


def restore(engine: Engine, arrays: Mapping[str, NDArray[Any]], meta: Mapping[str, Any]) -> Restored:
    """Into a new engine. If that raises `Incompatible`, only the weather, events and inputs have been taken over."""
    if "parts" not in meta:
        arrays, meta = format1.migrate(arrays, meta)
    sites, fleet = meta["weather_sites"], engine.fleet
    engine.conditions.weather.load(sites, [arrays[f"weather.{number}"] for number in range(len(sites))])
    then, now = meta["slots"], _slots(engine)
    if "events" in meta:
        engine.conditions.events.load(meta["events"], same_slots=then == now)
        engine.conditions.inputs.load(meta["inputs"], arrays["inputs"])
    if changes := [f"{key} was {then[key]} and is now {now[key]}" for key in now if then[key] != now[key]]:
        raise Incompatible("; ".join(changes))
    engine.conditions.sensors.load(meta["sensors"], arrays["sensors"])
    fleet.follow([name.removeprefix(INPUT) for name in meta["parts"] if name.startswith(INPUT)])
    fleet.append(meta["meters"])
    to_relearn, dropped = [], {}
    for name in dict.fromkeys([*fleet.parts, *meta["parts"]]):
        saved = {key.removeprefix(f"{name}/"): array for key, array in arrays.items() if key.startswith(f"{name}/")}
        try:
            if name not in fleet.parts:
                raise Superseded("it is no longer used")
            if name in meta["parts"]:
                fleet.parts[name].restore(saved, meta["parts"][name])
        except Superseded as cause:
            if saved:
                dropped[name] = cause
        if name in fleet.parts and (name in dropped or not saved) and fleet.parts[name].is_worth_relearning:
            to_relearn.append(name)
    return Restored(to_relearn, dropped)


def _slots(engine: Engine) -> dict[str, str]:
    return {"timezone": engine.settings.timezone, "step": f"{engine.settings.step_s} s"}
