"""Meters that change their id, leave an engine, or move between two."""

from collections.abc import Callable

from ...connectors.domain.told import Event
from .engine import Engine


def graft(engine: Engine, donor: Engine) -> None:
    """Give the donor's meters what they have learned there, so that the others need not learn again."""
    engine.fleet.graft(donor.fleet, sorted({*donor.meters, *(donor.fleet.row_of.keys() - engine.fleet.row_of.keys())}))
    engine.conditions.sensors.graft(donor.conditions.sensors)
    engine.conditions.events.agree(donor.conditions.events)
    engine.groups.disturb(donor.meters)


def succeed(engine: Engine, old: Engine) -> None:
    """Give an engine that takes the place of another just the events and inputs that this one had."""
    events = engine.conditions.events
    for meter, id_ in events.spans.keys() - old.conditions.events.spans.keys():
        events.tell(Event(meter, id_, "cancel"))
    for event in old.conditions.events.items():
        events.tell(event)
    engine.conditions.inputs = old.conditions.inputs


def keep(engine: Engine, has: Callable[[str], bool], shares: Callable[[str], bool]) -> None:
    """Drop whole sites. `has` chooses the meters and groups that stay, and `shares` the weather and sensors."""
    engine.fleet.remove(name for name in engine.fleet.meters if not has(name))
    engine.conditions.sensors.keep(shares)
    engine.conditions.weather.keep(shares)
    _move_told(engine, lambda owner: owner if shares(owner) else None)


def absorb(engine: Engine, donor: Engine) -> None:
    """Take over other sites, just as they are."""
    if donor.fleet.meters:
        engine.fleet.graft(donor.fleet, donor.fleet.meters)
    engine.conditions.sensors.graft(donor.conditions.sensors)
    engine.conditions.weather.absorb(donor.conditions.weather)
    engine.conditions.events.spans |= donor.conditions.events.spans
    for point in donor.conditions.inputs.items():
        engine.conditions.inputs.add(point)


def forget(engine: Engine, meter: str) -> None:
    engine.fleet.remove([meter])
    engine.conditions.sensors.rename(meter, None)
    _move_told(engine, lambda owner: None if owner == meter else owner)
    engine.groups.disturb([meter])


def rename(engine: Engine, old: str, new: str) -> None:
    """A meter or a group. Where a group already has the new id, a meter becomes its own, and a group gives way."""
    engine.conditions.sensors.rename(old, new)
    _move_told(engine, lambda owner: new if owner == old else owner)
    if new in engine.fleet.row_of and old not in engine.meters:
        return
    if new not in engine.meters:
        engine.fleet.remove([new])
    engine.fleet.rename(old, new)
    engine.groups.disturb([old, new])


def _move_told(engine: Engine, new_owner: Callable[[str], str | None]) -> None:
    engine.conditions.events.move(new_owner)
    engine.conditions.inputs.move(new_owner)
