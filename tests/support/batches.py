"""Generated batches, and an outbox in memory to deliver them from."""

import tempfile
import weakref
from collections import Counter
from pathlib import Path

import numpy as np

from metercast.connectors.domain.batch import Batch
from metercast.connectors.domain.forecasts import Forecasts
from metercast.connectors.domain.slots import Quality, SlotLoads
from metercast.connectors.store.aside import Aside, create_tables
from metercast.connectors.store.database import Database
from metercast.connectors.store.outbox import Waiting

START_S = 1_772_445_600  # 2026-03-02T10:00:00Z


def make_loads(meters, kw, quality=Quality.MEASURED, start_s=START_S - 3600):
    return SlotLoads(start_s, meters, np.array(kw, float), np.full(len(meters), quality, np.uint8))


def make_forecasts(meters, leads=3, start_s=START_S, **reasons):
    kw = np.sort(np.random.default_rng(start_s).normal(1, 1, (len(meters), leads, 8)), axis=-1).astype(np.float32)
    reasons = {name: np.full(len(meters), value, np.float32) for name, value in reasons.items()}
    return Forecasts(start_s, 3600, "clsaf", meters, kw, reasons)


class MemoryOutbox:
    """For one sink."""

    def __init__(self, *batches: Batch) -> None:
        self.entries: list[Waiting] = []
        self.dropped: Counter[str] = Counter()
        self._count = 0
        for batch in batches:
            self.put(batch.to_bytes())

    def put(self, data: bytes) -> None:
        self._count += 1
        self.entries.append(Waiting(self._count, data))

    def aside(self, sink: str) -> Aside:
        folder = tempfile.TemporaryDirectory()
        database = Database(Path(folder.name))
        weakref.finalize(self, lambda: (database.close(), folder.cleanup()))
        with database.transaction() as sql:
            create_tables(sql)
        return Aside(database, sink, 2**30)

    def count_dropped(self, kind: str, count: int) -> None:
        self.dropped[kind] += count

    def oldest(self, sink: str) -> Waiting | None:
        return self.entries[0] if self.entries else None

    def newest(self, sink: str) -> Waiting | None:
        return self.entries[-1] if self.entries else None

    def settle(self, sink: str, entry_id: int) -> None:
        while self.entries and self.entries[0].id <= entry_id:
            del self.entries[0]
