"""The import itself. It is one transaction, which includes the new checkpoint, so it happens whole or not at all."""

from collections.abc import Callable, Collection
from contextlib import closing
from dataclasses import replace
from typing import Protocol

from ....connectors.domain.errors import InputError, listed
from ....connectors.domain.grid import DAY_S, iso
from ....connectors.store.folder import Store
from ....connectors.store.lock import InUse
from ....models.core.spec import PAST_DAYS
from ...config import Config
from ...config.section import format_duration
from ...engine import moving
from ...past.walk import Past
from ..core import Core
from ..folders import open_store
from ..memory import Memory
from ..recovery import settings_digest
from ..relearn import RELEARNED_S, WEATHER_BEFORE_S, Syllabus, relearn
from .merging import merge_conditions, merge_loads
from .reading import Graded, check_meters, latest

_LEARNED_SLOTS = 365 * 24


class Report(Protocol):
    def note(self, text: str) -> None: ...

    def stage(self, name: str, steps: int) -> Callable[[], None]:
        """Returns what to call after each step."""


def warm(
    config: Config, history: Graded, past: Past, report: Report, *, learn_s: int | None, is_default: bool, now_s: float
) -> str:
    """Returns a line on what has changed. `is_default` says that the user named no config."""
    learn_s = learn_s or max(_LEARNED_SLOTS * config.step_s, RELEARNED_S)
    kept = latest(history, max(config.retention.slots_s, learn_s))
    if kept.loads.start_s > history.loads.start_s:
        report.note(f"left out the history before {iso(kept.loads.start_s)}, which is more than retention.slots keeps")
    with closing(_open(config)) as store:
        digest = settings_digest(config)
        if is_default and store.database.get("settings", digest) != digest:
            raise InputError(f"the state in {config.state_dir} was made under a config: pass that with -c")
        check_meters(kept, config, store.recall.meters(), report.note)
        core = Core(config, store)
        with store.database.transaction():
            changed = merge_loads(store, kept, report.stage("Storing", len(kept.loads.meters)))
            conditions = merge_conditions(store, replace(past, loads=kept.loads))
            if not changed and not conditions:
                return (
                    f"Nothing changed: {config.state_dir} already holds this history, or better values for its slots."
                )
            memory, until_s = core.memory, max(store.archive.until_s or kept.end_s, kept.end_s)
            meters = {*changed, *(set(store.recall.meters()) & {*kept.loads.meters} if conditions else ())}
            syllabus = Syllabus(store, config.grid, until_s, learn_s, meters)
            if syllabus.starts_s and syllabus.starts_s[0] < kept.end_s:
                _learn(config, memory, syllabus, meters, report, until_s)
            else:
                report.note("the models have learned from later slots, so this history is only stored (see --learn)")
            if conditions:
                for reading in store.recall.weather(until_s - WEATHER_BEFORE_S):
                    memory.engine.add_weather(reading)
            memory.skip_to(until_s)
            for meter in changed:
                memory.imported_until_s[meter] = max(memory.imported_until_s.get(meter, kept.end_s), kept.end_s)
            store.archive.mark(until_s)
            store.draft_checkpoint(*memory.snapshot())
        store.adopt_checkpoint()
        core.checkpoint()  # so that the fall-back knows the history too
    if config.clock == "wall" and (days := int(now_s - until_s) // DAY_S) >= 7:
        report.note(
            f"the history ends {days} days ago. The models keep what they have learned, but look back on only "
            f"{PAST_DAYS} days of loads, so newer history would help. A meter gets no forecasts while it has been "
            f"silent for {format_duration(config.retire_after_s)}"
        )
    whose = f" of {listed(changed)}" if changed else ""
    also = f" and {conditions:,} rows of weather and sensors" if conditions else ""
    return f"Imported {sum(changed.values()):,} slots{whose}{also} into {config.state_dir}."


def _open(config: Config) -> Store:
    try:
        return open_store(config, sinks=None)
    except InUse:
        raise InputError(
            f"the agent, or another import, is running in {config.state_dir}: stop it, import, and start it again"
        ) from None


def _learn(
    config: Config, memory: Memory, syllabus: Syllabus, meters: Collection[str], report: Report, until_s: int
) -> None:
    """Models learn in order of time, so a meter whose past has changed starts again. The others are not touched."""
    since, count = iso(syllabus.starts_s[0]), len(syllabus.starts_s)
    report.note(
        f"learning from {count:,} slots since {since}" + ("" if syllabus.is_whole else " (--learn sets how many)")
    )
    engine = relearn(config, syllabus, report.stage("Learning", count))
    before, taught = set(memory.engine.meters), set(engine.meters)
    if again := sorted(before & taught):
        report.note(
            f"{listed(again)}: what was learned before is replaced, by learning from stored and new slots alike"
        )
    if untaught := sorted(set(meters) - taught):
        report.note(f"{listed(untaught)}: only stored, as no slot since {since} is measured")
    if others := sorted(before - taught):
        moving.graft(memory.engine, engine)
        report.note(f"the other meters keep all that they have learned: {listed(others)}")
        if memory.learned_until_s is not None and memory.learned_until_s < until_s:
            report.note(
                f"their readings from {iso(memory.learned_until_s)} to {iso(until_s)}, if the broker has queued any, "
                "will be stored and used for forecasts, but not learned from"
            )
    else:
        memory.engine = engine
