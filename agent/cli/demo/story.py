"""What goes on around the demo's flats and desks, so that the page has all of its kinds of thing to show.

Solar panels, a lift whose meter sticks, a heat pump that begins to report late, a limit, events and a market.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import orjson

from ....connectors.devices.payloads.told import told_payloads
from ....connectors.domain.grid import DAY_S, iso
from ....connectors.domain.told import POSITION, Event, Input
from ....connectors.mqtt.pacing import Timed
from ...metering.decoder import READINGS_PREFIX
from .simulator import START_S, Building

SITE = "demo"
SOLAR, LIFT, HEAT_PUMP = (f"{SITE}/plant/{name}" for name in ("solar", "lift", "heat-pump"))
_HOUR_S = 3600
_LATE_S = 4 * _HOUR_S
_SHED_KW = 0.2  # what the heat pump draws while it is turned down
_PAYLOAD_BYTES = 16_384


def limit_kw(building: Building) -> float:
    """About the usual day's peak, so that it is often at risk."""
    flats_kw = building.table(7).kw.sum(axis=1).reshape(7, -1).max(axis=1)
    return float(round(np.median(flats_kw) + 1))


def woven_into(messages: Iterable[Timed], building: Building, *, clears_market: bool) -> Iterator[Timed]:
    """Each slot's messages of the plant come just before those of the flats."""
    end_s = START_S + building.step_s
    for message in messages:
        while end_s <= message.time_s:
            for topic, payload in _messages(building, end_s, clears_market):
                yield Timed(end_s, topic, payload)
            end_s += building.step_s
        yield message


def _messages(building: Building, end_s: int, clears_market: bool) -> Iterator[tuple[str, bytes]]:
    step_s = building.step_s
    waiting = range(max(START_S + step_s, end_s - _LATE_S), end_s + 1, step_s)
    due = [(SOLAR, end_s), (LIFT, end_s), *((HEAT_PUMP, at_s) for at_s in waiting if _sent_s(at_s) == end_s)]
    for meter, at_s in due:
        kwh = round(_plant_kw(building, at_s - step_s)[meter] * step_s / _HOUR_S, 4)
        yield READINGS_PREFIX + meter, orjson.dumps({"ts": iso(at_s), "energy_kwh": kwh, "seconds": step_s})
    if (end_s - START_S) % DAY_S == 13 * _HOUR_S:
        tomorrow_s = end_s + 11 * _HOUR_S
        told = [*_events(building, tomorrow_s), *(_positions(building, tomorrow_s) if clears_market else ())]
        yield from told_payloads(told, _PAYLOAD_BYTES)


def _is_faulty(time_s: int) -> bool:
    """For six days in every fourteen, from when the demo slows down."""
    return (time_s - START_S) // DAY_S % 14 >= 8


def _sent_s(end_s: int) -> int:
    """While it is late, the heat pump's gateway passes its readings on in batches."""
    return -(-end_s // _LATE_S) * _LATE_S if _is_faulty(end_s) else end_s


def _is_shed(start_s: int) -> bool:
    day, into_s = divmod(start_s - START_S, DAY_S)
    return day % 14 == 7 and 17 * _HOUR_S <= into_s < 20 * _HOUR_S


def _plant_kw(building: Building, start_s: int) -> dict[str, float]:
    temperature, _, _, sun = building.weather_at(start_s + building.step_s / 2)
    noise = np.random.default_rng([building.seed, start_s]).uniform(0.85, 1.15, 2).tolist()
    is_busy = 7 <= (start_s - START_S) % DAY_S // _HOUR_S < 21
    heating_kw = _SHED_KW if _is_shed(start_s) else (0.3 + 0.06 * max(0.0, 15 - temperature)) * noise[1]
    lift_kw = 0.08 if _is_faulty(start_s) else (0.5 if is_busy else 0.15) * noise[0]
    return {SOLAR: -0.02 * sun, LIFT: lift_kw, HEAT_PUMP: heating_kw}


def _events(building: Building, day_s: int) -> Iterator[Event]:
    if _is_shed(day_s + 17 * _HOUR_S):
        yield Event(SITE, f"shed-{iso(day_s)[:10]}", "ignore", day_s + 17 * _HOUR_S, day_s + 20 * _HOUR_S)
    if (flat := building.vacant(day_s)) and not building.vacant(day_s - DAY_S):
        yield Event(flat, f"holiday-{iso(day_s)[:10]}", "away", day_s, day_s + 7 * DAY_S)


def _positions(building: Building, day_s: int) -> Iterator[Input]:
    """A buyer who takes for each hour what the building drew two days before."""
    if (day := (day_s - START_S) // DAY_S - 2) < 0:
        return
    for slot, kw in enumerate(building.day(day).sum(axis=1).tolist()):
        start_s = day_s + slot * building.step_s
        yield Input(POSITION, SITE, start_s, round(kw + sum(_plant_kw(building, start_s - 2 * DAY_S).values()), 1))
    yield Input(POSITION, SITE, day_s + DAY_S, float("nan"))
