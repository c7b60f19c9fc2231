"""What a message costs from its bytes to a closed slot, against only parsing it with `json.loads`.

Also what it costs to remember a fleet's intervals, so that they can be corrected.
"""

import json
import random
import time
import tracemalloc

from metercast.agent.config import load_config
from metercast.agent.metering import Metering
from metercast.agent.metering.decoder import Decoder
from metercast.connectors.domain.grid import DAY_S, Grid
from metercast.connectors.domain.readings import Message, Reading

START_S = 1_772_445_600
METERS, SLOTS, STEP_S, EVERY_S = 200, 4, 900, 10


def simulate(key: str) -> list[list[Message]]:
    """The messages of each slot."""
    rng = random.Random(0)
    slots: list[list[Message]] = [[] for _ in range(SLOTS)]
    for tick, time_s in enumerate(range(START_S, START_S + SLOTS * STEP_S, EVERY_S)):
        for meter in range(METERS):
            value = rng.uniform(100, 900) if key == "power_w" else 500 + (tick + rng.random() / 2) / 300
            payload = json.dumps({"ts": time_s, key: round(value, 4)}).encode()
            slots[tick * EVERY_S // STEP_S].append(Message(f"metercast/in/m{meter}", payload, time_s + 0.1))
    return slots


def measure(slots: list[list[Message]]) -> tuple[float, float, float]:
    """Seconds of CPU time spent parsing alone, decoding and adding, and closing."""
    config = load_config(None, step="15m")
    decoder, metering = Decoder(config), Metering(config.grid)
    parse_s = add_s = close_s = 0.0
    for index, messages in enumerate(slots):
        began_s = time.process_time()
        for message in messages:
            json.loads(message.payload)
        parsed_s = time.process_time()
        for message in messages:
            for reading in decoder.decode(message):
                if isinstance(reading, Reading):
                    metering.add(reading)
        added_s = time.process_time()
        metering.close(START_S + index * STEP_S)
        parse_s += parsed_s - began_s
        add_s += added_s - parsed_s
        close_s += time.process_time() - added_s
    return parse_s, add_s, close_s


def measure_intervals(step_s: int, meters: int = 50, fleet: int = 10_000) -> str:
    """After 42 days of one interval a slot, scaled from a few meters to the fleet."""
    rng, metering = random.Random(0), Metering(Grid(step_s))
    starts_s = range(START_S, START_S + 42 * DAY_S, step_s)
    began_s = time.process_time()
    for start_s in starts_s:
        for meter in range(meters):
            metering.add(Reading(f"m{meter}", "energy_kwh", "interval", start_s + step_s, rng.random(), step_s))
        metering.close(start_s)
    metered_s = time.process_time()
    text = json.dumps(metering.snapshot())
    saved_s, scale = time.process_time(), fleet / meters
    tracemalloc.start()
    restored = Metering(Grid(step_s))
    restored.restore(json.loads(text))
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return (
        f"{fleet:,} meters, intervals of {step_s} s: {(metered_s - began_s) / len(starts_s) * scale:.2f} s a slot,"
        f" {held * scale / 1e6:.0f} MB held, {len(text) * scale / 1e6:.0f} MB and {(saved_s - metered_s) * scale:.1f} s"
        " for a snapshot"
    )


def main() -> None:
    for key in ("power_w", "total_kwh"):
        slots = simulate(key)
        count = sum(map(len, slots))
        runs = [measure(slots) for _ in range(3)]
        parse, add, close = (min(times_s) / count * 1e6 for times_s in zip(*runs, strict=True))
        print(f"{key}: decode and add {add:.1f} µs, close {close:.1f} µs, {(add + close) / parse:.1f} x json.loads")
    for step_s in (3600, 900):
        print(measure_intervals(step_s))


if __name__ == "__main__":
    main()
