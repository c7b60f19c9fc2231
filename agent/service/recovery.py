"""Finding the best memory to start from: the last checkpoint, the one before, or the stored slots."""

import hashlib
import logging
from collections.abc import Callable
from typing import NamedTuple

from ...connectors.domain.grid import iso
from ...connectors.store.checkpoints import Checkpoint, Damaged
from ...connectors.store.folder import Store
from ..config import Config
from ..config.forecasting import Forecasting
from ..engine.engine import Incompatible
from .memory import Memory
from .relearn import RELEARNED_S, Syllabus, relearn

log = logging.getLogger(__name__)


class Recovered(NamedTuple):
    memory: Memory
    seq: int  # the journal is to be replayed after this entry
    intact: bool  # the memory is that of the last checkpoint
    superseded: Checkpoint | None = None  # made under other settings


def recover(config: Config, store: Store, check_stop: Callable[[], None]) -> Recovered:
    for fallbacks, checkpoint in enumerate(store.checkpoints.newest_first()):
        memory = Memory(config)
        try:
            arrays, meta = checkpoint.load()
            if not store.journal.continues(checkpoint.seq):
                raise Damaged("it is older than the journal")
            store.journal.skip_to(checkpoint.seq)
            memory.restore(arrays, meta)
        except Damaged as error:
            kept = store.checkpoints.set_aside(checkpoint, "damaged")
            log.error("the checkpoint %s is damaged (%s); it is now %s", checkpoint.path.name, error, kept)
            store.database.count({"damaged_checkpoints": 1})
        except Incompatible as error:
            log.warning("the settings have changed, so the models start again from the stored slots: %s", error)
            teach(memory, config, store, check_stop)
            return Recovered(memory, checkpoint.seq, intact=False, superseded=checkpoint)
        else:
            return Recovered(memory, checkpoint.seq, intact=not fallbacks)

    memory = Memory(config)
    if store.journal.last_seq:
        log.error("no checkpoint is usable, so the state is rebuilt from the stored slots and the journal")
    teach(memory, config, store, check_stop)
    return Recovered(memory, 0, intact=False)


def settings_digest(config: Config) -> str:
    """Tells apart configs under which the same state would be metered or learned differently."""
    settings = config.model_dump_json(include={*Forecasting.model_fields, "meters"}, exclude_defaults=True)
    return hashlib.sha256(settings.encode()).hexdigest()


def teach(memory: Memory, config: Config, store: Store, check_stop: Callable[[], None]) -> None:
    """Give the memory a new engine that has learned from all that was published."""
    memory.learned_until_s = store.archive.until_s
    syllabus = Syllabus(store.archive, config.grid, memory.learned_until_s or 0, RELEARNED_S)
    if syllabus.starts_s:
        log.warning("relearning from the %d slots stored since %s", len(syllabus.starts_s), iso(syllabus.starts_s[0]))
    memory.engine = relearn(config, syllabus, check_stop)
