"""Which meters stand for a zone's AC, lights and sockets."""

from collections.abc import Sequence

from ...core.zones import Zone


def zone_of(zones: Sequence[Zone], meters: Sequence[str], meter: str) -> Zone:
    """The zone of this meter, with each group replaced by its members.

    Where no sockets are named, they are the other meters below it, or else the meter itself.
    """
    zone = next((zone for zone in zones if zone.id == meter), Zone(meter))
    if unknown := [name for name in (*zone.ac, *zone.lights, *zone.plugs) if name not in meters]:
        raise ValueError(f"zones: {meter!r} names {unknown[0]!r}, and the history has no such meter or group")
    groups = {name.rpartition("/")[0] for name in meters}

    def members(names: Sequence[str]) -> tuple[str, ...]:
        prefixes = tuple(f"{name}/" for name in names)
        return tuple(name for name in meters if name not in groups and f"{name}/".startswith(prefixes))

    ac, lights = members(zone.ac), members(zone.lights)
    plugs = members(zone.plugs) or tuple(name for name in members([meter]) if name not in ac + lights)
    return Zone(meter, ac, lights, plugs or (meter,))
