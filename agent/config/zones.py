"""Thermal zones."""

from pydantic import Field

from ...models.zones import Zone
from .section import MeterId, Section


class ZoneConfig(Section):
    id: MeterId = Field(description="The meter or group whose load and sensors are the zone's.")
    ac: tuple[MeterId, ...] = Field((), description="The meters or groups of its heating, cooling and fans.")
    lights: tuple[MeterId, ...] = Field((), description="Those of its lighting.")
    plugs: tuple[MeterId, ...] = Field((), description="Those of its sockets. A group stands for each of its members.")

    @property
    def zone(self) -> Zone:
        return Zone(**dict(self))
