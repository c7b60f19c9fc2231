"""A simulated office, integrated minute by minute and given as means of slots."""

from functools import cache

import numpy as np
import pandas as pd

R_K_PER_KW, C_KWH_PER_K = 5.0, 6.0
COP, VOLUME_M3, AIR_CHANGES = 3.0, 200.0, 1.5


@cache
def _minutes(days, thermostat, seed):
    rng, count = np.random.default_rng(seed), days * 1440
    hours = np.arange(count) / 60

    def spells(minutes, most):
        return rng.uniform(0, most, count // minutes + 1).repeat(minutes)[:count]

    at_work = (hours % 24 >= 8) & (hours % 24 < 18)
    people = at_work * spells(150, 9).round()
    lights, plugs = at_work * spells(170, 0.8), 0.2 + spells(110, 1)
    outdoor = 27 + 4 * np.sin(2 * np.pi * (hours - 9) / 24) + 3 * np.sin(hours / 17)
    solar = np.sin(2 * np.pi * (hours - 6) / 24).clip(min=0) * spells(200, 800)
    gains = 0.88 * plugs + 0.6 * lights + 0.075 * people + 1.5 * solar / 1000
    ac, indoor, co2 = spells(260, 1.1), [24.0], [450.0]
    for minute in range(count):
        flow_kw = (outdoor[minute] - indoor[-1]) / R_K_PER_KW + gains[minute]
        if thermostat:
            ac[minute] = max(0, flow_kw + 30 * (indoor[-1] - 20)) / COP
        indoor.append(indoor[-1] + (flow_kw - COP * ac[minute]) / C_KWH_PER_K / 60)
        co2.append(co2[-1] + (people[minute] * 18_000 / VOLUME_M3 + AIR_CHANGES * (450 - co2[-1])) / 60)
    columns = {"ac": ac, "lights": lights, "plugs": plugs, "temperature": outdoor, "solar": solar}
    columns |= {"occupancy": people, "co2": co2[1:], "indoor_temperature": indoor[1:]}
    return pd.DataFrame(columns, pd.date_range("2026-01-05", periods=count, freq="min", name="time"))


def office(step="1h", days=14, thermostat=False, seed=0):
    """It begins on a Monday. Its thermometer has a little noise, and its CO₂ sensor reads 450 ppm outdoors."""
    slots = _minutes(days, thermostat, seed).resample(step).mean()
    slots["indoor_temperature"] += np.random.default_rng(seed).normal(0, 0.01, len(slots))
    return slots
