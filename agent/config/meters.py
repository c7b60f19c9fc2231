"""Meters, and the channels whose signed sum is their load."""

import difflib
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from ...connectors.devices import FAMILIES
from ...connectors.devices.family import Family
from ...connectors.devices.payloads.fields import parse_path
from ...connectors.devices.payloads.topics import count_wildcards
from ...connectors.devices.payloads.units import ENERGY_PER_KWH, POWER_PER_KW, divisor
from ...connectors.domain.ids import check_id
from ...connectors.domain.readings import Kind, SensorKind
from .forecasting import MeterKind
from .section import Seconds, Section

MAX_CHANNELS = 32
DEVICE_CHANNEL = "device "  # begins the name of a preset's channel
PLACEHOLDER = re.compile(r"\{([1-9])\}")


class ChannelConfig(Section):
    topic: str = Field(
        default_factory=str, description="An MQTT topic. What its wildcards match fills `{1}`, `{2}`, ... in the id."
    )
    entity: str | None = Field(
        None, description="In place of a topic: a sensor or statistic of [Home Assistant](home-assistant.md#the-sum)."
    )
    field: str | None = Field(
        None, description='A path such as `ENERGY.Power[1]` or `["a.b"].c`. Without it, the payload is a bare number.'
    )
    kind: Kind | SensorKind | Literal["availability"] = Field(
        "power", description="A `counter` is a running total, and an `interval` the energy since the report before."
    )
    unit: str | None = Field(
        None,
        description=f"Power: {', '.join(POWER_PER_KW)}. Energy: {', '.join(ENERGY_PER_KWH)}. By default W and kWh.",
    )
    sign: Literal[1, -1] = Field(1, description="-1 subtracts the channel.")
    scale: float = Field(1.0, ge=1e-9, le=1e9, description="A factor, such as a current transformer's ratio.")
    time_field: str | None = Field(None, description="The path of the reading's time. Without it, arrival time.")
    hold_s: Seconds | None = Field(
        None,
        alias="hold",
        gt=0,
        description="How long a power or sensor value stands without a message. By default the source's habit decides.",
    )
    fallback: bool | None = Field(
        None,
        description="Whether this power only stands in for the meter's counters. By default, if one device sends both.",
    )
    format: Literal["json", "line"] = Field("json", description="`line` reads InfluxDB line protocol.")
    tags: dict[str, str] = Field({}, description="The tags that a line must have; `+` is a wildcard.")

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if self.entity is not None:
            if not re.fullmatch(r"[a-z0-9_]{1,64}[.:][a-z0-9_]{1,255}", self.entity):
                raise ValueError("entity: write an id such as sensor.grid_import")
            if others := sorted(self.model_fields_set - {"entity", "unit", "sign", "scale"}):
                raise ValueError(f"an entity takes only unit, sign and scale, and not {others[0].removesuffix('_s')}")
            return self
        if "topic" not in self.model_fields_set:
            raise ValueError("a channel needs a topic or an entity")
        count_wildcards(self.topic)
        for path in (self.field, self.time_field):
            if path is not None:
                parse_path(path)
        _ = self.divisor
        if self.fallback and self.kind != "power":
            raise ValueError("only a power channel can be a fallback")
        if self.format == "line" and not self.field:
            raise ValueError("line protocol needs a field, written measurement.field")
        if self.tags and self.format != "line":
            raise ValueError('tags need format = "line"')
        if self.time_field and not self.field:
            raise ValueError("time_field needs a field, since a bare number has no time")
        return self

    @cached_property
    def name(self) -> str:
        """Identifies the channel in stored state. A new unit or scale makes a new channel, with a new baseline."""
        if self.entity:
            return self.entity
        tags = "".join(f",{key}={value}" for key, value in sorted(self.tags.items()))
        return f"{self.kind} {self.topic} {self.field or ''}{tags} /{self.divisor:g}"

    @cached_property
    def divisor(self) -> float:
        """What a value is divided by to give kW or kWh."""
        if self.kind == "power":
            return divisor(self.unit or "W", POWER_PER_KW) / self.scale
        if self.kind in ("counter", "interval"):
            return divisor(self.unit or "kWh", ENERGY_PER_KWH) / self.scale
        return 1 / self.scale

    @property
    def wildcards(self) -> int:
        return 0 if self.entity else count_wildcards(self.topic) + list(self.tags.values()).count("+")


class MeterConfig(Section):
    id: str = Field(description="A path such as `tower/floor-3/flat-3a`, whose prefixes are its groups.")
    kind: MeterKind = Field(
        "auto", description="`pv` for [solar panels](solar.md), `load` for anything else. `auto` goes by the readings."
    )
    max_kw: float | None = Field(None, gt=0, allow_inf_nan=False, description="A larger load, in or out, is a fault.")
    device: str | None = Field(None, description=f"A preset: {', '.join(FAMILIES)}.")
    topic: str | None = Field(
        None, description="The device's name or topic. Wildcards fill `{1}`, `{2}`, ... in the id."
    )
    part: str | None = Field(None, description="One output, phase or sensor of the device, in place of the whole.")
    trust_stamps: bool = Field(
        False, description="Believe every stamp in the past. Set it where readings arrive steadily late."
    )
    channels: tuple[ChannelConfig, ...] = Field(
        (), max_length=MAX_CHANNELS, description="Added to the device. With neither, the meter uses its native topic."
    )

    @field_validator("id")
    @classmethod
    def _valid_id(cls, meter: str) -> str:
        return check_id(meter)

    @field_validator("device")
    @classmethod
    def _known_device(cls, device: str | None) -> str | None:
        if device is None:
            return None
        name = re.sub(r"-?gen[2-9]\+?$", "", re.sub(r"[_ ]", "-", device.lower()))
        if name not in FAMILIES:
            nearest = [known for known in FAMILIES if known in name] or difflib.get_close_matches(name, FAMILIES, n=1)
            hint = f"did you mean {nearest[0]!r}? " if nearest else ""
            raise ValueError(f"unknown device {device!r}: {hint}The presets are {', '.join(FAMILIES)}")
        return name

    @field_validator("part", mode="before")
    @classmethod
    def _part_as_text(cls, part: object) -> object:
        return str(part) if type(part) is int else part

    @model_validator(mode="after")
    def _device_fits(self) -> Self:
        if not self.family:
            if self.topic is not None or self.part is not None:
                raise ValueError('topic and part need a device, such as device = "tasmota"; or else list channels')
            return self
        if not self.topic:
            raise ValueError("a device needs its topic")
        wildcards = count_wildcards(self.topic)
        if any("#" in topic[:-1] for topic in self.device_topics):
            raise ValueError(f"a {self.device} topic cannot hold #: use + for the device's name")
        used = set(map(int, PLACEHOLDER.findall(self.id)))
        if unused := set(range(1, wildcards + 1)) - used:
            raise ValueError(f"the topic covers many devices, so the id needs {{{min(unused)}}} to tell them apart")
        if max(used, default=0) > wildcards + self.family.has_series:
            raise ValueError(f"the id uses {{{max(used)}}}, but {self.topic!r} has too few wildcards to fill it")
        return self

    @property
    def is_native(self) -> bool:
        return not (self.device or self.channels)

    @property
    def has_entities(self) -> bool:
        return any(channel.entity for channel in self.channels)

    @property
    def family(self) -> Family | None:
        return FAMILIES[self.device] if self.device else None

    @cached_property
    def device_topics(self) -> dict[str, bool]:
        """The preset's filters, and whether each is that of a last will."""
        if not (self.family and self.topic):
            return {}
        topic = self.topic.rstrip("/")
        return dict.fromkeys(self.family.filters(topic), False) | dict.fromkeys(self.family.wills(topic), True)

    @cached_property
    def device_prefix(self) -> str:
        """Begins the names of the preset's channels in stored state."""
        return f"{DEVICE_CHANNEL}{self.device} {self.topic!r} {self.part or ''!r}: "

    def feeds(self, channel: str) -> bool:
        """Whether a channel of this name comes from this entry."""
        return channel.startswith(self.device_prefix) or any(known.name == channel for known in self.channels)

    @model_validator(mode="after")
    def _channels_fit(self) -> Self:
        if self.has_entities and (self.device or not all(channel.entity for channel in self.channels)):
            raise ValueError("a meter's channels are either all entities, or all topics")
        needed = max(map(int, PLACEHOLDER.findall(self.id)), default=0)
        for channel in self.channels:
            if channel.wildcards < needed:
                raise ValueError(f"the id uses {{{needed}}}, but {channel.topic!r} has too few wildcards to fill it")
        if len({channel.name for channel in self.channels}) < len(self.channels):
            raise ValueError("a channel is listed twice")
        return self

    @cached_property
    def pattern(self) -> re.Pattern[str] | None:
        """Matches the ids that this entry can give, if it covers many meters."""
        literals = PLACEHOLDER.split(self.id)[::2]
        return re.compile(".+".join(map(re.escape, literals))) if len(literals) > 1 else None

    def covers(self, meter: str, channel: str) -> bool:
        """Whether this entry's settings hold for a channel of a meter."""
        if self.pattern is None:
            return meter == self.id
        return bool(self.pattern.fullmatch(meter)) and (self.is_native or self.feeds(channel))

    def fill_id(self, matches: Sequence[str]) -> str:
        return PLACEHOLDER.sub(lambda placeholder: matches[int(placeholder[1]) - 1], self.id)

    @cached_property
    def sums(self) -> tuple[tuple[ChannelConfig, ...], ...]:
        """The ways to add up the load, best first: the second has the fall-backs in place of the counters."""
        energy = [channel for channel in self.channels if channel.kind in ("counter", "interval")]
        power = [channel for channel in self.channels if channel.kind == "power"]
        added = [channel for channel in power if not (energy and _is_fallback(channel, energy))]
        ways = [(*energy, *added), tuple(power) if len(added) < len(power) else ()]
        return tuple(way for way in ways if way)


def _is_fallback(power: ChannelConfig, energy: Sequence[ChannelConfig]) -> bool:
    """Unless the config says, a device's power and its own counter are taken to measure the same thing."""
    if power.fallback is not None:
        return power.fallback
    device, _, last = power.topic.rpartition("/")
    return any(
        other.sign == power.sign
        and (other.topic == power.topic or (last.lower() == "power" and other.topic.rpartition("/")[0] == device))
        for other in energy
    )
