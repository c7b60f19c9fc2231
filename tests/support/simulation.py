"""The whole service on one thread, with its clock, broker, sink and disk replaced, under seeded faults."""

import json
import logging
import math
import random
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

from agents import T0, query
from simulated_disk import Disk, Killed

from metercast.agent.config import load_config
from metercast.agent.service import checkpointing, mending, outputs, process, upkeep
from metercast.connectors.domain.errors import InputError, ServiceError, UnavailableError
from metercast.connectors.domain.readings import Message
from metercast.connectors.mqtt.inbox import Delivered
from metercast.connectors.sinks.delivery import Delivery
from metercast.connectors.sinks.sink import Written
from metercast.connectors.store.reader import Reader

STEP_S, SLOTS = 300, 16
# These must cost nothing. A power cut is among them where the agent runs with `fsync`.
HARMLESS = ("kill", "power cut", "full disk", "duplicates", "reordering", "clock step", "sink error")
HARMFUL = ("flipped byte", "lost database", "clock leap")
_DAMAGE = ("damaged_", "lost_", "mended_", "set_aside", "power_cuts", "outbox_dropped_", "withdrawn_", "clock_jumps")


class Outcome(NamedTuple):
    forecasts: dict[int, set[bytes]]  # all that the sink was given for each time
    loads: list[tuple]
    named: list[str]  # the kinds of loss on record
    faults: Counter[str]  # those that took place
    told: tuple[list[tuple], ...] = ()  # the stored events, baselines and inputs


def traffic(tick: int) -> list[tuple[str, dict]]:
    ts, kw = T0 + tick * STEP_S, 1.5 + math.sin(tick / 2)
    weather = [("metercast/weather/site", [{"ts": T0 + 1800 * n, "temperature": 5 + n} for n in range(6)])]
    return weather * (tick == 0) + [
        ("metercast/in/site/power", {"ts": ts, "power_w": 1000 * kw}),
        ("metercast/in/site/counter", {"ts": ts, "total_kwh": 100 + tick / 5 + math.sin(tick) / 20}),
        ("metercast/in/interval", {"ts": ts, "energy_kwh": kw / 12, "seconds": STEP_S}),
    ]


def afterthoughts(tick: int) -> list[tuple[str, dict]]:
    """A meter that is nearly an hour late, corrections, events before and after their time, and an input."""

    def interval(meter: str, number: int, kwh: float, **more: int) -> tuple[str, dict]:
        return f"metercast/in/{meter}", {"ts": T0 + number * STEP_S, "energy_kwh": kwh, "seconds": STEP_S} | more

    def event(meter: str, kind: str, first: int, end: int) -> tuple[str, dict]:
        times = {"start": T0 + first * STEP_S, "end": T0 + end * STEP_S}
        return f"metercast/event/{meter}", {"id": kind, "kind": kind} | times

    prices = [{"ts": T0 + (tick + ahead) * STEP_S, "value": (tick + ahead) % 3} for ahead in range(4)]
    return [("metercast/input/price", prices)] * (tick % 4 == 1) + {
        3: [event("site/power", "ignore", 5, 7)],
        6: [interval("interval", 2, 0.3)],
        8: [event("site/counter", "away", 10, 13)],
        9: [interval("interval", 2, 0.2, revision=2), interval("interval", 2, 0.25, revision=1)],
        11: [event("interval", "ignore", 6, 8)],
        12: [("metercast/event/site/counter", {"id": "away", "cancel": True})],
        13: [interval("site/late", number, number / 50) for number in range(1, 4)],
    }.get(tick, [])


class World:
    """It is the agent's inbox and its sink. Time passes when the agent asks for messages and none waits."""

    name, newest_only = "sink", False
    online, problem, found_a_session = True, None, False

    def __init__(self, folder: Path, seed: int, faults: list[str], settings: dict) -> None:
        self.random, self.stop = random.Random(seed), threading.Event()
        self.disk = Disk(folder, self.random)
        self.config = load_config(None, state_dir=folder, **settings)
        self.now_s, self.error_s, self.boots = T0 - 100.0, 0.0, 0
        self.forecasts, self.happened = {}, Counter()
        self._plan = sorted((self.random.randrange(1, SLOTS), fault) for fault in faults)
        self._queue, self._sent, self._tick, self._packets = [], 0, 0, 0
        self._at_rest, self._mishaps, self._deliveries = [], Counter(), []
        self._client_id, self._idle, self.caught_up, self._is_over = None, 0, False, False

    def run(self) -> Outcome:
        with ExitStack() as stack:
            for owner, name, stand_in in self._stand_ins():
                stack.enter_context(mock.patch.object(owner, name, stand_in))
            stack.enter_context(self.disk.mounted())
            refusal = self._keep_running()
        if refusal:
            return Outcome(self.forecasts, [], [refusal], self.happened)
        with closing(Reader(self.config.state_dir)) as reader:
            named = [kind for kind in reader.counts() if kind.startswith((*_DAMAGE, "unfinished_"))]
        views = ("load", "meter_events", "event_baseline", "input_values")
        loads, *told = (query(self.config.state_dir, f"SELECT * FROM {view} ORDER BY 1, 2, 3") for view in views)
        return Outcome(self.forecasts, loads, named, self.happened, tuple(told))

    def _stand_ins(self):
        def at_once(target, args, **_):
            return SimpleNamespace(start=lambda: target(*args), is_alive=lambda: False)

        def steady_s():
            self.now_s += 1e-5
            return self.now_s

        yield from ((time, "time", lambda: self.now_s + self.error_s), (time, "monotonic", steady_s))
        yield from ((process, "make_inbox", self._connect), (outputs, "_make_sinks", lambda *_: [self]))
        yield Delivery, "start", lambda delivery: self._deliveries.append(delivery)
        yield from (
            (Delivery, "stop", lambda delivery, _: self._deliveries.remove(delivery)),
            (Delivery, "is_alive", lambda _: True),
        )
        yield upkeep, "threading", SimpleNamespace(Thread=at_once)
        yield from ((checkpointing, "_EVERY_S", 2 * STEP_S), (mending, "boot_id", lambda: f"boot {self.boots}"))

    def _keep_running(self) -> str | None:
        """As a supervisor would. Gives the reason if the agent refuses to start."""
        for _ in range(40):
            self._deliveries = []
            try:
                process.run(self.config, self.stop)
            except (Killed, ServiceError, InputError) as error:
                if self.disk.image is None and self.disk.full_from == math.inf:
                    if isinstance(error, InputError):
                        return f"refused: {error}"
                    raise
            except Exception:
                if self.disk.image is None:
                    raise
            if self.disk.image is None and self._is_over and not self._at_rest and self.disk.full_from == math.inf:
                return None
            self._rest()
        raise AssertionError("it keeps failing")

    def _rest(self) -> None:
        disk, random = self.disk, self.random
        if disk.image is not None:
            self.boots += disk.is_cut
            self.happened["power cut" if disk.is_cut else "kill"] += 1
            self.happened["kill"] -= bool(self._at_rest and not disk.is_cut)
            disk.revive()
        if disk.writes >= disk.full_from and random.random() < 0.5:
            self.happened["full disk"] += 1
            disk.full_from = math.inf
        while self._at_rest:
            self.happened[fault := self._at_rest.pop()] += 1
            files = [path for path in sorted(disk.folder.rglob("*")) if path.is_file() and path.stat().st_size]
            if fault == "lost database":
                for path in disk.folder.glob("metercast.db*"):
                    path.unlink()
            elif files:
                path = random.choice([path for path in files if "backups" not in path.parts] * 3 + files)
                content = bytearray(path.read_bytes())
                at = random.choice([at for at in random.choices(range(len(content)), k=99) if content[at]] or [0])
                content[at] ^= random.randrange(1, 256)
                path.write_bytes(content)
            disk.settle()
        if random.random() < 0.2:  # once more, in the middle of the recovery
            self._strike("kill")
        self.now_s += random.choice([1, 1, 10, 700])
        self.stop.clear()

    def _strike(self, fault: str) -> None:
        disk, random = self.disk, self.random
        soon = disk.writes + random.choice([random.randrange(1, 30), random.randrange(1, 300)])
        if fault in ("kill", "power cut"):
            disk.doom = soon, fault.split()[0]
        elif fault == "full disk":
            disk.full_from = soon
        elif fault in ("flipped byte", "lost database"):
            self._at_rest.append(fault)
            if random.random() < 0.4:
                disk.doom = soon, "kill"
            else:
                self.stop.set()  # which leaves all in the database itself, and nothing in its log
        elif fault.startswith("clock"):
            self.error_s = random.uniform(-30, 30) if fault == "clock step" else random.choice([-900, 900, 3000])
            self.happened[fault] += 1
        else:
            self._mishaps[fault] += random.randrange(1, 5)
            self.happened[fault] += 1

    # The inbox

    def _connect(self, config, store):
        if self._client_id not in (None, store.client_id):
            self._queue.clear()
        self._client_id, self._idle, self.caught_up = store.client_id, 0, False
        return self

    def receive(self, timeout_s):
        if self.disk.image is not None:
            raise Killed
        for delivery in self._deliveries:
            while delivery.attempt() == 0:
                pass
        self._publish()
        self._idle = 0 if self._queue else self._idle + 1
        self.caught_up |= not self._queue
        if self._idle > 1:
            self.now_s = (self.now_s // 100 + 1) * 100
            self._publish()
        self._is_over = self.now_s > T0 + (SLOTS + 2) * STEP_S + 100 and self._idle > 2
        if self._is_over:
            self.disk.doom, self._mishaps["sink error"] = None, 0
            self.disk.full_from = math.inf if self.disk.writes < self.disk.full_from else self.disk.full_from
            self.stop.set()
        group, now_s = self._queue[: self.random.randrange(1, 8)], time.time()
        self._sent = len(group)
        self._queue[: len(group)] = [(*one[:3], True) for one in group]
        return [Delivered(Message(topic, payload, now_s), packet, again) for topic, payload, packet, again in group]

    def _publish(self) -> None:
        while self._tick <= SLOTS and T0 + self._tick * STEP_S <= self.now_s:
            while self._plan and self._plan[0][0] <= self._tick and not self.disk.doom:
                self._strike(self._plan.pop(0)[1])
            # On the wall clock, the closings that an outage has put off rightly know more than a clean run's did.
            messages, after = traffic(self._tick), afterthoughts(self._tick) * (self.config.clock == "event")
            if self._take("duplicates"):
                messages += self.random.choices(messages + traffic(self._tick - 1)[-3:], k=3)
                after *= 2
            if self._take("reordering"):
                self.random.shuffle(messages)
                self.random.shuffle(after)
            for topic, payload in messages + after:
                self._packets += 1
                self._queue.append((topic, json.dumps(payload).encode(), self._packets, False))
            self._tick += 1

    def _take(self, mishap: str) -> bool:
        is_due = self._mishaps[mishap] > 0
        self._mishaps[mishap] -= is_due
        return is_due

    def acknowledge(self) -> None:
        if self.disk.image is not None:
            raise Killed
        del self._queue[: self._sent]
        self._sent = 0

    def start_over(self) -> None:
        self.caught_up = False

    # The sink

    def connect(self) -> None:
        pass

    close = connect

    def write(self, batch):
        fails = self._take("sink error")
        is_taken = not fails or self.random.random() < 0.5  # it may be only the answer that is lost
        if is_taken and batch.forecasts and batch.forecasts.meters and batch.forecasts.start_s < T0 + SLOTS * STEP_S:
            self.forecasts.setdefault(batch.forecasts.start_s, set()).add(batch.forecasts.kw.tobytes())
        if fails:
            raise UnavailableError("the simulated sink is down")
        return Written(1)


def settings_for(clock: str, fsync: bool) -> dict:
    tables = {"web": {"enabled": False}, "backups": {"every": "25m", "keep": 2}}
    models = {"step": "5m", "horizon": "10m", "auto": {"experts": ["persistence", "profile"]}}
    return tables | models | {"clock": clock, "fsync": fsync}


def trial(folder: Path, seed: int, clean: dict[str, Outcome], kinds=(*HARMLESS, *HARMFUL)) -> tuple[str, Outcome]:
    """`same` as a clean run, `named` its loss, or what is wrong. `clean` caches the clean runs."""
    draws = random.Random(f"plan {seed}")
    clock, fsync = draws.choice(["wall", "event"]), draws.random() < 0.75
    faults = draws.choices([kind for kind in kinds if kind in HARMLESS], k=draws.randrange(1, 5))
    if (harmful := [kind for kind in kinds if kind in HARMFUL]) and draws.random() < 0.5:
        faults += draws.choices(harmful, [6 if kind == "flipped byte" else 1 for kind in harmful])
    logging.disable(logging.CRITICAL)
    try:
        if clock not in clean:
            clean[clock] = World(folder / f"clean-{clock}", 0, [], settings_for(clock, False)).run()
            assert len(clean[clock].forecasts) >= SLOTS - 1
        outcome = World(folder / str(seed), seed, faults, settings_for(clock, fsync)).run()
    finally:
        logging.disable(logging.NOTSET)
    until = clean[clock].loads and max(row[1] for row in clean[clock].loads if row[0] == "interval")
    loads, expected = ([row for row in one.loads if row[1] < until] for one in (outcome, clean[clock]))
    is_same = (outcome.forecasts, loads, outcome.told) == (clean[clock].forecasts, expected, clean[clock].told)
    if set(faults) <= set(HARMLESS) and (fsync or "power cut" not in faults):
        damage = [kind for kind in outcome.named if kind.startswith((*_DAMAGE, "refused"))]
        return "same" if is_same and not damage else f"harmed by {faults}: {damage}", outcome
    return "same" if is_same else "named" if outcome.named else f"lost unnoticed after {faults}", outcome
