"""The import itself. It is one transaction, which includes the new checkpoint, so it happens whole or not at all."""

from collections.abc import Callable, Collection
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple, Protocol

from ....connectors.domain.errors import InputError, listed
from ....connectors.domain.grid import DAY_S, iso
from ....connectors.store.folder import Store
from ....connectors.store.reader import Reader
from ....models.core.spec import PAST_DAYS
from ...config import Config
from ...config.section import format_duration
from ...engine import moving
from ...engine.engine import Engine
from ...past.walk import Past
from ..core import Core
from ..lending import sole_command, taken
from ..memory import Memory
from ..relearn import RELEARNED_S, WEATHER_BEFORE_S, Syllabus, relearn
from ..telling import Refusal, store_told
from .merging import Merged, merge_conditions, merge_loads
from .reading import Graded, before, check_meters, latest
from .rehearsing import Donor, open_scratch
from .resending import resend

_LEARNED_SLOTS = 365 * 24


class Report(Protocol):
    def note(self, text: str) -> None: ...

    def stage(self, name: str, steps: int) -> Callable[[], None]:
        """Returns what to call after each step."""


class _Changes(NamedTuple):
    loads: Merged
    conditions: int
    meters: set[str]  # that have to learn again
    until_s: int

    def __bool__(self) -> bool:
        return bool(self.loads.changed or self.conditions)


def warm(
    config: Config,
    history: Graded,
    past: Past,
    report: Report,
    *,
    learn_s: int | None,
    replaces: bool,
    is_default: bool,
    now_s: float,
    stepped_s: int | None = None,
) -> str:
    """Returns a line on what has changed. `is_default` says that the user named no config.

    With `stepped_s`, only so much of what is learned is also forecast, which is what takes the time.
    """
    learn_s = learn_s or max(_LEARNED_SLOTS * config.step_s, RELEARNED_S)
    kept = latest(history, max(config.retention.slots_s, learn_s))
    if kept.loads.start_s > history.loads.start_s:
        report.note(f"left out the history before {iso(kept.loads.start_s)}, which is more than retention.slots keeps")
    work = _Import(config, kept, past, report, learn_s, replaces, now_s)
    work.stepped_s = stepped_s
    with sole_command(config) as is_running:
        changes = work.rehearse() if is_running else None
        if changes is None or changes:
            with taken(config, is_running=is_running, is_default=is_default) as store:
                changes = work.commit(store, changes)
    return work.sum_up(changes)


class _Import:
    def __init__(
        self, config: Config, history: Graded, past: Past, report: Report, learn_s: int, replaces: bool, now_s: float
    ) -> None:
        self._config, self._history, self._past, self._report = config, history, past, report
        self._learn_s, self._replaces, self._now_s = learn_s, replaces, now_s
        self.stepped_s: int | None = None
        self._donor: Donor | None = None
        self._resent = 0
        self._refusals: list[Refusal] = []

    def rehearse(self) -> _Changes:
        """Do the slow part in a copy, while the agent goes on."""
        config, note = self._config, self._report.note
        with closing(Reader(config.state_dir)) as reader:
            until_s = reader.until_s()
            stored = [one.meter for one in reader.meters() if one.last_slot_s is not None and not one.derived]
        if until_s is not None:
            self._history = before(self._history, config.grid.floor(until_s), note)
        check_meters(self._history, config, stored, note)
        with closing(open_scratch(config, self._history.loads.meters)) as scratch:
            with scratch.database.transaction():
                changes = self._merge(scratch, Engine(config, waits=False), until_s, "Comparing")
            if changes and (syllabus := self._syllabus(scratch, changes)):
                self._donor = Donor(self._learn(syllabus), syllabus, changes.until_s)
        return changes

    def commit(self, store: Store, rehearsed: _Changes | None) -> _Changes:
        config, end_s = self._config, self._history.end_s
        if rehearsed is None:
            check_meters(self._history, config, store.recall.meters(), self._report.note)
        core = Core(config, store)
        memory = core.memory
        with store.database.transaction():
            changes = self._merge(store, memory.engine, store.archive.until_s, "Storing")
            if not changes:
                return changes
            engine = None
            if rehearsed is not None:
                self._check_in_step(memory, changes, rehearsed)
                if self._donor:
                    syllabus = Syllabus(store, config.grid, changes.until_s, self._learn_s, rehearsed.meters)
                    self._donor.catch_up(store, syllabus, changes.until_s)
                    engine = self._donor.engine
            elif lessons := self._syllabus(store, changes):
                engine = self._learn(lessons)
            if engine:
                _graft(memory, engine, changes.meters, self._report, changes.until_s)
                store.told.save_sheds(engine.sheds())
            if changes.conditions:
                for reading in store.recall.weather(changes.until_s - WEATHER_BEFORE_S):
                    memory.engine.add_weather(reading)
            if self._replaces:
                clock_s = max(changes.until_s, int(self._now_s) if config.clock == "wall" else 0)
                self._resent = resend(config, store, changes.loads.changed, clock_s)
            memory.skip_to(changes.until_s)
            for meter in changes.loads.changed:
                memory.imported_until_s[meter] = max(memory.imported_until_s.get(meter, end_s), end_s)
            store.archive.mark(changes.until_s)
            store.draft_checkpoint(*memory.snapshot())
        store.adopt_checkpoint()
        core.checkpoint()  # so that the fall-back knows the history too
        return changes

    def sum_up(self, changes: _Changes) -> str:
        config, note = self._config, self._report.note
        changed, differing = changes.loads
        if refusals := self._refusals:
            note(f"{len(refusals):,} events or values were refused, first {refusals[0].what}: {refusals[0].cause}")
        if differing and not self._replaces:
            note(
                f"{sum(differing.values()):,} slots of {listed(differing)} differ from the live measurements, which "
                "were kept: --replace overwrites them"
            )
        if not changes:
            return f"Nothing changed: {config.state_dir} already holds this history, or better values for its slots."
        if config.clock == "wall" and (days := int(self._now_s - changes.until_s) // DAY_S) >= 7:
            note(
                f"the history ends {days} days ago. The models keep what they have learned, but look back on only "
                f"{PAST_DAYS} days of loads, so newer history would help. A meter gets no forecasts while it has been "
                f"silent for {format_duration(config.retire_after_s)}"
            )
        whose = f" of {listed(changed)}" if changed else ""
        also = f" and {changes.conditions:,} rows of weather, sensors, events and inputs" if changes.conditions else ""
        text = f"Imported {sum(map(len, changed.values())):,} slots{whose}{also} into {config.state_dir}."
        if differing and self._replaces:
            text += f" {sum(differing.values()):,} of the slots replaced live measurements."
        return text + (f" The agent will send {self._resent:,} loads to InfluxDB." if self._resent else "")

    def _merge(self, store: Store, engine: Engine, until_s: int | None, stage: str) -> _Changes:
        history = self._history
        until_s = max(until_s or history.end_s, history.end_s)
        loads = merge_loads(store, history, self._replaces, self._report.stage(stage, len(history.loads.meters)))
        conditions = merge_conditions(store, replace(self._past, loads=history.loads))
        news, self._refusals = store_told(store, engine, self._config.shard, self._past.told, until_s)
        conditions += news
        meters = {*loads.changed, *(set(store.recall.meters()) & {*history.loads.meters} if conditions else ())}
        return _Changes(loads, conditions, meters, until_s)

    def _syllabus(self, store: Store, changes: _Changes) -> Syllabus | None:
        syllabus = Syllabus(store, self._config.grid, changes.until_s, self._learn_s, changes.meters)
        if syllabus.starts_s and syllabus.starts_s[0] < self._history.end_s:
            return syllabus
        self._report.note("the models have learned from later slots, so this history is only stored (see --learn)")
        return None

    def _learn(self, syllabus: Syllabus) -> Engine:
        since, count = iso(syllabus.starts_s[0]), len(syllabus.starts_s)
        self._report.note(
            f"learning from {count:,} slots since {since}" + ("" if syllabus.is_whole else " (--learn sets how many)")
        )
        if self.stepped_s:
            syllabus.hurry(self.stepped_s)
        return relearn(self._config, syllabus, self._report.stage("Learning", len(syllabus.starts_s)))

    def _check_in_step(self, memory: Memory, changes: _Changes, rehearsed: _Changes) -> None:
        """The agent's time must not be moved on, or its meters would go without forecasts until they got there."""
        open_s = memory.learned_until_s or (memory.event_clock or {}).get("open_s")
        if open_s is not None and open_s < rehearsed.until_s:
            raise InputError(
                f"the history reaches past {iso(open_s)}, where the running agent's open slot begins, so nothing was "
                "imported: import again when that slot has closed"
            )
        if unlearned := sorted(changes.meters - rehearsed.meters):
            raise InputError(f"the slots of {listed(unlearned)} changed meanwhile, so nothing was imported: try again")


def _graft(memory: Memory, engine: Engine, meters: Collection[str], report: Report, until_s: int) -> None:
    """Models learn in order of time, so a meter whose past has changed starts again. The others are not touched."""
    known, taught = set(memory.engine.meters), set(engine.meters)
    if again := sorted(known & taught):
        report.note(
            f"{listed(again)}: what was learned before is replaced, by learning from stored and new slots alike"
        )
    if untaught := sorted(set(meters) - taught):
        report.note(f"{listed(untaught)}: only stored, as none of the slots that were learned from is measured")
    if others := sorted(known - taught):
        moving.graft(memory.engine, engine)
        report.note(f"the other meters keep all that they have learned: {listed(others)}")
        if memory.learned_until_s is not None and memory.learned_until_s < until_s:
            report.note(
                f"their readings from {iso(memory.learned_until_s)} to {iso(until_s)}, if the broker has queued any, "
                "will be stored and used for forecasts, but not learned from"
            )
    else:
        moving.succeed(engine, memory.engine)
        memory.engine = engine
