"""The topic filters that bring a shard its own sites' messages."""

import re
from collections.abc import Iterator

from ...connectors.devices.payloads.told import EVENT_PREFIX, INPUT_PREFIX
from ...connectors.devices.payloads.topics import without_covered
from ...connectors.domain.ids import DEFAULT_SITE
from ..config import Config
from ..config.dealing import Shard
from ..config.meters import PLACEHOLDER, MeterConfig
from ..metering.decoder import READINGS_PREFIX, WEATHER_PREFIX


def shard_topics(config: Config, shard: Shard) -> list[str]:
    # `tower/#` matches `tower` too, as does `+`. A broker may send a copy for each filter that matches.
    has_default = DEFAULT_SITE in shard.sites
    native = ["+", *(f"{site}/+/#" for site in shard.sites)] if has_default else [f"{site}/#" for site in shard.sites]
    prefixes = READINGS_PREFIX, WEATHER_PREFIX, EVENT_PREFIX, f"{INPUT_PREFIX}+/"
    topics = [prefix + levels for prefix in prefixes for levels in native]
    topics += [WEATHER_PREFIX + DEFAULT_SITE, f"{INPUT_PREFIX}+"]
    for meter in config.meters:
        for topic in (*(channel.topic for channel in meter.channels), *meter.device_topics):
            topics += _narrowed(topic, meter, shard)
    return without_covered(topics)


def _narrowed(topic: str, meter: MeterConfig, shard: Shard) -> Iterator[str]:
    """Where a wildcard names the site, a filter for each of the shard's sites. Otherwise the filter as it is."""
    first, slash, _ = meter.id.partition("/")
    before, *rest = PLACEHOLDER.split(first)
    levels = topic.split("/")
    wildcards = [place for place, level in enumerate(levels) if level in ("+", "#")]
    if meter.device and topic in meter.device_topics:  # the preset's own wildcards fill no placeholder
        wildcards = wildcards[: sum(level in ("+", "#") for level in (meter.topic or "").split("/"))]
    if len(rest) != 2 or int(rest[0]) > len(wildcards) or (not slash and DEFAULT_SITE in shard.sites):
        yield topic
        return
    place = wildcards[int(rest[0]) - 1]
    for site in shard.sites:
        if match := re.fullmatch(f"{re.escape(before)}(.+){re.escape(rest[1])}", site):
            yield "/".join([*levels[:place], match[1], *levels[place + (levels[place] == "+") :]])
