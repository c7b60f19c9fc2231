"""At a start, making up as far as possible for what happened to the state while the agent was away."""

import time
from pathlib import Path

import numpy as np

from ...connectors.domain.grid import iso
from ...connectors.store.archive import Grade
from ...connectors.store.folder import Store
from ...connectors.store.imports import Imports
from ..engine.engine import Engine

_BOOT_KEY = "unsynced_since_boot"
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


def refill(store: Store, engine: Engine) -> None:
    """Give a rescued database the measured loads that it lacks, and that the engine's history still has."""
    spec, until_s, imports = engine.spec, engine.until_s or 0, Imports(store.database, store.archive)
    starts_s = np.arange(until_s - spec.past * spec.step_s, until_s, spec.step_s)
    is_free = ~np.isin(starts_s, [start_s for start_s, step_s in store.recall.times() if step_s != spec.step_s])
    for row in engine.groups.metered:
        (kw,), (measured,) = engine.fleet.history.read(row[None], np.arange(spec.past), veiled=False)
        if (kept := measured & is_free).any():
            imports.add_times(np.column_stack([starts_s, np.full(spec.past, spec.step_s)])[kept])
            grades = np.full(kept.sum(), Grade.MEASURED, np.uint8)
            imports.add_loads(engine.fleet.meters[row], starts_s[kept], kw[kept], grades, fills_only=True)


def note_start(store: Store, *, fsync: bool) -> None:
    """Nothing shows which commits a power cut has dropped, so say that there was one."""
    boot = boot_id()
    if (before := store.database.get(_BOOT_KEY, "")) and before != boot:
        text = "the host had lost power or crashed, so the readings of its last half minute may be lost (see `fsync`)"
        store.losses.report("power_cuts", f"at the start of {iso(time.time())}, {text}")
    if before != (now := "" if fsync else boot):
        store.database.put(_BOOT_KEY, now)
        store.database.sync()


def note_stop(store: Store) -> None:
    store.database.put(_BOOT_KEY, "")
    store.database.sync()


def boot_id() -> str:
    return _BOOT_ID.read_text() if _BOOT_ID.exists() else ""
