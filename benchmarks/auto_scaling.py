"""How `auto` grows, hourly and on one thread: cost and state with the fleet, and memory with time."""

import resource
from pathlib import Path

import torch
from workload import Workload, medians_us

from metercast.agent.engine.snapshots import snapshot


def resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20


def over_a_year(meters: int = 100) -> None:
    fleet = Workload(meters, model="auto")
    for day in range(1, 366):
        for _ in range(24):
            fleet.step()
        if day in (31, 91, 182, 273, 365):
            print(f"{meters} meters, day {day:3}: {resident_mb():.1f} MB resident", flush=True)


def with_the_fleet() -> None:
    small, large = Workload(1000, model="auto"), Workload(10_000, model="auto")
    small.skip(30 * 24)
    large.skip(30 * 24)
    small_us, large_us = medians_us(small.step, large.step)
    print(f" 1,000 meters: {small_us:.1f} µs a meter")
    print(f"10,000 meters: {large_us:.1f} µs a meter, {100 * (large_us / small_us - 1):+.0f}%")
    print(f"state: {sum(array.nbytes for array in snapshot(large.engine)[0].values()) / 10_000 / 1000:.1f} KB a meter")


if __name__ == "__main__":
    torch.set_num_threads(1)
    over_a_year()
    with_the_fleet()
