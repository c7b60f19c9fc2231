"""Simulated sites, and configs that deal them to shards."""

import math

from agents import HOUR, T0

from metercast.agent.config import Config
from metercast.agent.service.shard_configs import config_of, shards_of

SITES = ["a", "b", "c", "default"]


def traffic(first_hour, last_hour):
    """Three sites with two members each, a site's own meter, and a meter of no site. Every half hour, and weather."""
    messages = []
    for tick in range(2 * first_hour, 2 * last_hour):
        ts = T0 + tick * HOUR // 2
        for number, site in enumerate(SITES[:3]):
            kw = 2 + math.sin(tick / 7.6 + number) + tick * 7 % 5 / 10
            messages.append((f"metercast/weather/{site}", {"ts": ts + 3 * HOUR, "temperature": number + tick % 9}))
            messages.append((f"metercast/in/{site}/power", {"ts": ts, "power_w": 1000 * kw, "co2": 500 + tick}))
            messages.append((f"metercast/in/{site}/counter", {"ts": ts, "total_kwh": 100 + tick + kw / 10}))
        messages.append(("metercast/in/a", {"ts": ts, "power_w": 9000 + tick % 5 * 100}))
        messages.append(("metercast/in/house", {"ts": ts, "power_w": 400 + tick % 7 * 10}))
    return messages


def whole(folder, **settings):
    table = {"clock": "event", "horizon": "3h", "model": "profile", "sites": SITES, "state_dir": folder}
    return Config.model_validate(table | settings)


def split(config, count):
    return [config_of(config, shard) for shard in shards_of(config, count)] if count > 1 else [config]
