"""Bytes written in a day for 100 simulated meters that report once a minute, with the default settings. Linux only.

The agent's core runs on a simulated wall clock. Messages share a commit as the inbox would group them, and files are
flushed every 30 simulated seconds, as Linux would. The count leaves out the file system's own journal.
"""

import argparse
import json
import os
import random
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from metercast.agent.config import load_config
from metercast.agent.service.core import Core
from metercast.agent.service.folders import open_store
from metercast.agent.service.wall_clock import WallClock
from metercast.connectors.domain.grid import DAY_S
from metercast.connectors.domain.readings import Message
from metercast.connectors.mqtt.inbox import _FULL_GROUP, _LINGER_S, Delivered

START_S = 1_772_409_600
WARM_UP_S = 6 * 3600


def groups(meters: int, together: bool) -> Iterator[list[Delivered]]:
    chance = random.Random(0)
    phases_s = sorted(0 if together else chance.uniform(0, 60) for _ in range(meters))
    group: list[Delivered] = []
    for minute_s in range(START_S, START_S + WARM_UP_S + DAY_S, 60):
        for number, phase_s in enumerate(phases_s):
            now_s = minute_s + phase_s
            if group and (len(group) >= _FULL_GROUP or now_s > group[0].message.arrived_s + _LINGER_S):
                yield group
                group = []
            payload = json.dumps({"ts": round(now_s), "power_w": round(chance.lognormvariate(6, 0.5), 1)}).encode()
            group.append(Delivered(Message(f"metercast/in/tower/flat-{number}", payload, now_s), number + 1, False))


def written() -> list[int]:
    counters = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return [int(counters[name]) for name in ("wchar", "write_bytes")]


def measure(folder: Path, meters: int, together: bool) -> str:
    config, elapsed_s, steady = load_config(None, state_dir=folder), 0.0, time.monotonic
    connection = SimpleNamespace(online=True, caught_up=True, acknowledge=lambda: None, start_over=lambda: None)
    with (
        mock.patch("time.monotonic", lambda: steady() + elapsed_s),
        closing(open_store(config, ["sink"])) as store,
        (folder / "metercast.db-wal").open("rb") as log,
    ):
        core = Core(config, store, lambda _: store.outbox.settle("sink", store.outbox.newest("sink").id))
        clock, flushed_s, commits, before = WallClock(core), 0.0, 0, None
        for group in groups(meters, together):
            elapsed_s = group[-1].message.arrived_s - START_S
            if before is None and elapsed_s >= WARM_UP_S:
                before, commits = written(), 0
            clock.advance(group, connection, START_S + elapsed_s, elapsed_s)
            core.keep_house(time.monotonic())
            commits += 1
            if elapsed_s >= flushed_s + 30:
                flushed_s = elapsed_s
                os.fsync(log.fileno())
        handed, stored = ((now - then) / 1e6 for now, then in zip(written(), before, strict=True))
        checkpoint_mb = store.checkpoints.newest_first()[0].path.stat().st_size / 1e6
    return (
        f"{commits:,} commits, {handed:.0f} MB handed to the kernel, {stored:.0f} MB sent to the disk; "
        f"a checkpoint has {checkpoint_mb:.1f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meters", type=int, default=100)
    parser.add_argument("--folder", help="On the disk to be measured. A folder in memory sends nothing to a disk.")
    options = parser.parse_args()
    for together, timing in ((False, "each at its own second"), (True, "all at once")):
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            print(f"{timing}: {measure(Path(folder), options.meters, together)}", flush=True)


if __name__ == "__main__":
    main()
