"""What a message costs from its bytes to a closed slot, against only parsing it with `json.loads`."""

import json
import random
import time

from metercast.agent.config import load_config
from metercast.agent.metering import Metering
from metercast.agent.metering.decoder import Decoder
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


def main() -> None:
    for key in ("power_w", "total_kwh"):
        slots = simulate(key)
        count = sum(map(len, slots))
        runs = [measure(slots) for _ in range(3)]
        parse, add, close = (min(times_s) / count * 1e6 for times_s in zip(*runs, strict=True))
        print(f"{key}: decode and add {add:.1f} µs, close {close:.1f} µs, {(add + close) / parse:.1f} x json.loads")


if __name__ == "__main__":
    main()
