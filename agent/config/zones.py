"""Thermal zones."""

from itertools import permutations
from typing import Self

from pydantic import Field, model_validator

from ...models.core.zones import Mode, Zone
from .section import MeterId, Section


class ZoneConfig(Section):
    id: MeterId = Field(
        description="The meter or group whose load and sensors are the zone's. Only training needs it to have a load."
    )
    ac: tuple[MeterId, ...] = Field((), description="The meters or groups of its heating, cooling and fans.")
    lights: tuple[MeterId, ...] = Field((), description="Those of its lighting.")
    plugs: tuple[MeterId, ...] = Field(
        (), description="Those of its sockets. By default, the load of `id` less the listed meters below it."
    )
    ac_mode: Mode = Field(
        Zone.ac_mode, description="What `ac` does. `auto` cools when the last 24 hours averaged 16 °C or more outdoors."
    )
    cop: float = Field(
        Zone.cop,
        gt=0,
        le=100,
        description="The kW of heat moved for each kW on the `ac` meters. Set 1 for a resistive heater or heat meter.",
    )
    volume_m3: float = Field(
        Zone.volume_m3,
        gt=0,
        le=1e8,
        description="Its volume of air. Counts of people from CO₂ are proportional to it, so set it if you use CO₂.",
    )
    air_changes: float = Field(
        Zone.air_changes, gt=0, le=100, description="How often an hour outdoor air replaces that air. The same holds."
    )
    occupants: float | None = Field(
        None, ge=0, le=1e6, description="How many people it holds when in use. It serves where no sensor counts them."
    )

    @model_validator(mode="after")
    def _no_load_counts_twice(self) -> Self:
        for one, other in permutations((*self.ac, *self.lights, *self.plugs), 2):
            if f"{one}/".startswith(f"{other}/"):
                raise ValueError(f"{one!r} is listed twice" + (f", as it is part of {other!r}" if one != other else ""))
        return self

    @property
    def zone(self) -> Zone:
        return Zone(**dict(self))
