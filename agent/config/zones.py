"""Thermal zones."""

from itertools import permutations
from typing import Self

from pydantic import Field, model_validator

from ...models.zones import Mode, Zone
from .section import MeterId, Section


class ZoneConfig(Section):
    id: MeterId = Field(description="The meter or group whose load and sensors are the zone's.")
    ac: tuple[MeterId, ...] = Field((), description="The meters or groups of its heating, cooling and fans.")
    lights: tuple[MeterId, ...] = Field((), description="Those of its lighting.")
    plugs: tuple[MeterId, ...] = Field((), description="Those of its sockets. A group stands for each of its members.")
    ac_mode: Mode = Field(Zone.ac_mode, description="Whether `ac` is `heating` or `cooling`. `auto` goes by weather.")
    cop: float = Field(Zone.cop, gt=0, le=100, description="The kW of heat that `ac` moves for each kW on its meters.")
    volume_m3: float = Field(Zone.volume_m3, gt=0, le=1e8, description="Its air, for counting people by CO₂.")
    air_changes: float = Field(Zone.air_changes, gt=0, le=100, description="How often an hour outdoor air replaces it.")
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
