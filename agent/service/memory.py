"""All that the agent holds in memory. It changes only by journal entries, so replaying them rebuilds it exactly."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ...connectors.domain.forecasts import Forecasts
from ...connectors.domain.readings import Reading, WeatherReading
from ...connectors.domain.slots import Closing, Quality, SlotLoads
from ...connectors.domain.told import Event, Input
from ...connectors.store.checkpoints import Arrays
from ...connectors.store.journal import Entry
from ..config import Config
from ..config.live import as_it_was, journalled
from ..engine import moving
from ..engine.engine import Engine
from ..engine.snapshots import Restored, restore, snapshot
from ..metering import EventClock, Metering

_RECEIPTS = 2048  # more than a broker has in flight


class Trouble(NamedTuple):
    what: str
    error: Exception
    content: object = None


class Memory:
    def __init__(self, config: Config) -> None:
        self.config = self.wanted = config  # in force, and as the file has it now; they differ in a replay
        self._grid = config.grid
        self.metering, self.engine = _new_metering(config), Engine(config, waits=False)
        self.troubles: list[Trouble] = []  # the caller clears it
        self.closed_until_s: int | None = None
        self.learned_until_s: int | None = None  # ahead of `closed_until_s` where the engine has just relearned
        self.imported_until_s: dict[str, int] = {}  # where each meter's imported history ends
        self.receipts: deque[int] = deque(maxlen=_RECEIPTS)
        self.event_clock: dict[str, Any] | None = None
        self.refused: dict[str, str] = {}  # a meter for each reason why metering refused readings; the caller clears it

    def apply(self, entry: Entry) -> tuple[Closing, Forecasts] | None:
        """What raises is set aside, so that it cannot end this run and then every replay."""
        if entry.settings is not None:
            self.reconfigure(as_it_was(self.wanted, entry.settings))
        add = self.metering.add
        items: tuple[Reading | WeatherReading, ...] = (*entry.weather, *entry.readings)
        for item in items:
            try:
                if isinstance(item, WeatherReading):
                    self.engine.add_weather(item)
                elif reason := add(item):
                    self.refused[reason] = item.meter
            except Exception as error:
                self.troubles.append(Trouble(f"a reading of {item[0]!r} was set aside", error, item))
        self.receipts.extend(entry.receipts)
        self.event_clock = entry.clock or self.event_clock
        return None if entry.closes_s is None else self._close(self._grid.floor(entry.closes_s))

    def tell(self, item: Event | Input) -> str | None:
        """Why it is refused, if it is. An entry's events and inputs come before the rest of it."""
        try:
            return self.engine.tell(item)
        except Exception as error:
            self.troubles.append(Trouble(f"an event or input of {item[0]!r} was set aside", error, item))
            return "unreadable"

    def _close(self, end_s: int) -> tuple[Closing, Forecasts] | None:
        if self.closed_until_s is not None and end_s <= self.closed_until_s:
            return None
        self.closed_until_s = end_s
        closing = self.metering.close(end_s - self._grid.step_s)
        self.troubles += [Trouble(f"the open slots of {name!r} were given up", e) for name, e in self.metering.failures]
        self.metering.failures.clear()
        if self.learned_until_s is not None and end_s <= self.learned_until_s:
            return None
        self.learned_until_s = end_s
        corrections = [self._sparing_imports(loads) for loads in closing.corrections]
        return closing, self.engine.step(replace(closing, corrections=corrections))

    def reconfigure(self, config: Config) -> None:
        before, self.config = self.config, config
        if (before.meters, before.limits, before.retire_after_s) != (
            config.meters,
            config.limits,
            config.retire_after_s,
        ):
            state, self.metering = self.metering.snapshot(), _new_metering(config)
            self.metering.restore(state)
        self.engine.reconfigure(config)

    def _sparing_imports(self, loads: SlotLoads) -> SlotLoads:
        """A counter spreads its energy over an outage, which must not flatten the history imported for that time."""
        if not self.imported_until_s:
            return loads
        is_later = [loads.start_s >= self.imported_until_s.get(meter, loads.start_s) for meter in loads.meters]
        kept = np.array(is_later, bool) | (loads.quality == Quality.MEASURED)
        return SlotLoads(loads.start_s, list(compress(loads.meters, kept)), loads.kw[kept], loads.quality[kept])

    def skip_to(self, until_s: int) -> None:
        """The engine has been taught up to here. What metering has for the slots before comes as corrections."""
        if self.learned_until_s is None or self.learned_until_s < until_s:
            self.closed_until_s = self.learned_until_s = until_s
            clock = EventClock(self._grid)
            clock.now_s = clock.open_s = until_s
            self.event_clock = clock.snapshot()

    def absorb(self, donor: "Memory", has: Callable[[str], bool], shares: Callable[[str], bool]) -> None:
        """Take some meters from a memory that has closed the same slots, and is of no use afterwards.

        `shares` chooses weather and sensors. The first donor with meters also gives what belongs to the whole fleet.
        """
        self.metering.absorb(donor.metering, has)
        moving.keep(donor.engine, has, shares)
        if not self.engine.meters:
            self.engine, donor.engine = donor.engine, self.engine
        moving.absorb(self.engine, donor.engine)
        self.imported_until_s |= {meter: until_s for meter, until_s in donor.imported_until_s.items() if has(meter)}
        if (donor.learned_until_s or 0) > (self.learned_until_s or 0):
            self.closed_until_s, self.learned_until_s = donor.closed_until_s, donor.learned_until_s
        clocks = [clock for clock in (self.event_clock, donor.event_clock) if clock]
        self.event_clock = max(clocks, key=lambda clock: clock["now_s"] or 0, default=None)

    def snapshot(self, *, copy: bool = True) -> tuple[Arrays, dict[str, Any]]:
        arrays, engine = snapshot(self.engine, copy=copy)
        return arrays, {
            "settings": journalled(self.config),
            "engine": engine,
            "metering": self.metering.snapshot(),
            "closed_until_s": self.closed_until_s,
            "learned_until_s": self.learned_until_s,
            "imported_until_s": self.imported_until_s,
            "receipts": list(self.receipts),
            "event_clock": self.event_clock,
        }

    def restore(self, arrays: Arrays, meta: Mapping[str, Any]) -> Restored:
        """If this raises `Incompatible`, all but the engine has been restored."""
        self.reconfigure(as_it_was(self.wanted, meta.get("settings")))
        self.metering.restore(meta["metering"])
        self.closed_until_s, self.learned_until_s = meta["closed_until_s"], meta["learned_until_s"]
        self.imported_until_s = meta["imported_until_s"]
        self.receipts.extend(meta["receipts"])
        self.event_clock = meta["event_clock"]
        return restore(self.engine, arrays, meta["engine"])


def _new_metering(config: Config) -> Metering:
    limits = {"max_meters": config.limits.meters, "retire_after_s": config.retire_after_s}
    return Metering(config.grid, config.meters, grace_s=config.grace_s, **limits)
