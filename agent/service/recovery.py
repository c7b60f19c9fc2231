"""Finding the best memory to start from: the last checkpoint, the one before, or the stored slots."""

import hashlib
import logging
import math
import time
from collections.abc import Callable
from typing import NamedTuple

from ...connectors.domain.grid import iso
from ...connectors.domain.slots import Closing
from ...connectors.store.checkpoints import Checkpoint, Damaged
from ...connectors.store.folder import Store
from ...models.core.state import Outdated
from ..config import Config
from ..config.forecasting import Forecasting
from ..engine.relearning import relearn_parts
from ..engine.snapshots import Incompatible, Restored
from .memory import Memory
from .relearn import RELEARNED_S, Syllabus, relearn

log = logging.getLogger(__name__)

_RELEARNING_S = 30.0  # for which a new part may hold up the forecasts of the others


class Recovered(NamedTuple):
    memory: Memory
    seq: int  # the journal is to be replayed after this entry
    intact: bool  # the memory is that of the last checkpoint
    aside: tuple[Checkpoint, str] | None = None  # a checkpoint that holds parts which were not taken over, and why


def recover(config: Config, store: Store, check_stop: Callable[[], None]) -> Recovered:
    for fallbacks, checkpoint in enumerate(store.checkpoints.newest_first()):
        memory = Memory(config)
        try:
            arrays, meta = checkpoint.load()
            if not store.journal.continues(checkpoint.seq):
                raise Damaged("it is older than the journal")
            store.journal.skip_to(checkpoint.seq)
            restored = memory.restore(arrays, meta)
        except Damaged as error:
            kept = store.checkpoints.set_aside(checkpoint, "damaged")
            text = f"the checkpoint {checkpoint.path.name} is damaged ({error}); it is now {kept}"
            store.losses.report("damaged_checkpoints", text)
        except Incompatible as error:
            log.warning("the settings have changed, so the models start again from the stored slots: %s", error)
            teach(memory, config, store, check_stop)
            return Recovered(memory, checkpoint.seq, intact=False, aside=(checkpoint, "superseded"))
        else:
            _complete(memory, restored, config, store, check_stop)
            label = "unreadable" if restored.has_unreadable else "superseded"
            intact = not (fallbacks or restored.dropped or restored.to_relearn)
            return Recovered(memory, checkpoint.seq, intact, (checkpoint, label) if restored.dropped else None)

    memory = Memory(config)
    if store.journal.last_seq:
        text = "no checkpoint was usable, so the models were rebuilt from the stored slots and the journal"
        store.losses.report("lost_checkpoints", f"at {iso(time.time())}, {text}")
    teach(memory, config, store, check_stop)
    return Recovered(memory, 0, intact=False)


def _complete(memory: Memory, restored: Restored, config: Config, store: Store, check_stop: Callable[[], None]) -> None:
    """Relearn the parts that the checkpoint could not give, from the slots up to it."""
    for part, cause in restored.dropped.items():
        level = logging.INFO if isinstance(cause, Outdated) else logging.WARNING
        log.log(level, "the saved %s is not used: %s", part, cause)
    if not restored.to_relearn:
        return
    syllabus = Syllabus(store, config.grid, memory.learned_until_s or 0, RELEARNED_S)
    if syllabus.starts_s:
        log.info("%s: relearning from the stored slots; all else is kept", ", ".join(restored.to_relearn))

        def closing_at(start_s: int) -> Closing:
            check_stop()
            return syllabus.closing(start_s)

        budget_s = math.inf if "history" in restored.to_relearn else _RELEARNING_S
        relearn_parts(
            memory.engine,
            restored.to_relearn,
            syllabus.starts_s,
            closing_at,
            syllabus.weather(),
            budget_s,
            syllabus.told(),
        )


def settings_digest(config: Config) -> str:
    """Tells apart configs under which the same state would be metered or learned differently."""
    settings = config.model_dump_json(include={*Forecasting.model_fields, "meters"}, exclude_defaults=True)
    return hashlib.sha256(settings.encode()).hexdigest()


def teach(memory: Memory, config: Config, store: Store, check_stop: Callable[[], None]) -> None:
    """Give the memory a new engine that has learned from all that was published."""
    memory.learned_until_s = store.archive.until_s
    syllabus = Syllabus(store, config.grid, memory.learned_until_s or 0, RELEARNED_S)
    if syllabus.starts_s:
        log.warning("relearning from the %d slots stored since %s", len(syllabus.starts_s), iso(syllabus.starts_s[0]))
    memory.engine = relearn(memory.config, syllabus, check_stop)
