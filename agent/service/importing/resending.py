"""After `--replace`: the groups of the changed slots are worked out anew, and both go to InfluxDB."""

from collections.abc import Iterable, Iterator, Mapping

from ....connectors.domain.batch import Batch
from ....connectors.domain.errors import InputError
from ....connectors.domain.slots import SlotLoads
from ....connectors.store.folder import Store
from ....connectors.store.outbox import LASTING_SINK
from ...config import Config
from ..regrouping import Times, regroup

BATCH_LOADS = 5000


def resend(config: Config, store: Store, changed: Mapping[str, Times], clock_s: int) -> int:
    """`changed` has the starts of each meter's changed slots. Returns how many loads wait for InfluxDB."""
    count = 0
    for batch in _batches(regroup(config, store, changed)):
        if config.influxdb:
            if not store.outbox.put_if_room(LASTING_SINK, batch.to_bytes(), clock_s):
                raise InputError(
                    "the replaced slots do not fit in the outbox beside what waits there, so nothing was imported: "
                    "raise limits.outbox_mb, or import the history in parts"
                )
            count += sum(len(loads.meters) for loads in batch.corrections)
    return count


def _batches(slots: Iterable[SlotLoads]) -> Iterator[Batch]:
    held: list[SlotLoads] = []
    size = 0
    for loads in slots:
        for first in range(0, len(loads.meters), BATCH_LOADS):
            part = slice(first, first + BATCH_LOADS)
            if size + len(loads.kw[part]) > BATCH_LOADS:
                yield Batch(corrections=held)
                held, size = [], 0
            held.append(SlotLoads(loads.start_s, loads.meters[part], loads.kw[part], loads.quality[part]))
            size += len(loads.kw[part])
    if held:
        yield Batch(corrections=held)
