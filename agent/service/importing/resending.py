"""After `--replace`: the groups of the changed slots are worked out anew, and both go to InfluxDB."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ....connectors.domain.batch import Batch
from ....connectors.domain.errors import InputError
from ....connectors.domain.grid import DAY_S
from ....connectors.domain.slots import Quality, SlotLoads
from ....connectors.store.folder import Store
from ....connectors.store.imports import Imports
from ....connectors.store.outbox import LASTING_SINK
from ....models.core.spec import PAST_DAYS
from ...config import Config
from ...engine.tree import Tree, Values, derived_series

BATCH_LOADS = 5000
_CELLS = 2**20  # that are worked on at once

Times = NDArray[np.int64]


def resend(config: Config, store: Store, changed: Mapping[str, Times], clock_s: int) -> int:
    """`changed` has the starts of each meter's changed slots. Returns how many loads wait for InfluxDB."""
    imports, count = Imports(store.database, store.archive), 0
    trees: dict[str, list[str]] = {meter.partition("/")[0]: [] for meter in changed}
    for name in sorted(store.archive.ids):
        trees.get(name.partition("/")[0], []).append(name)
    slots = (loads for names in trees.values() for loads in _with_groups(imports, names, changed, config))
    for batch in _batches(slots):
        if config.influxdb:
            if not store.outbox.put_if_room(LASTING_SINK, batch.to_bytes(), clock_s):
                raise InputError(
                    "the replaced slots do not fit in the outbox beside what waits there, so nothing was imported: "
                    "raise limits.outbox_mb, or import the history in parts"
                )
            count += sum(len(loads.meters) for loads in batch.corrections)
    return count


def _with_groups(
    imports: Imports, names: Sequence[str], changed: Mapping[str, Times], config: Config
) -> Iterator[SlotLoads]:
    """The changed loads of one tree, with those of the groups that they touch, which are stored on the way."""
    times_s = np.unique(np.concatenate([changed[name] for name in names if name in changed]))
    at_once = max(1, _CELLS // len(names))
    for first in range(0, len(times_s), at_once):
        starts_s = times_s[first : first + at_once]
        own = [imports.own_loads(name, starts_s) for name in names]
        kw, quality = np.array([one.kw for one in own]), np.array([one.quality for one in own])
        is_changed = np.array([np.isin(starts_s, changed.get(name, ())) for name in names])
        for name, row in zip(names, kw, strict=True):
            if (is_silent := np.isnan(row)).any():
                row[is_silent] = _usual(imports, name, starts_s[is_silent], config.retire_after_s)
        memberships, kinds = np.unique(~np.isnan(kw), axis=1, return_inverse=True)
        for kind, counts in enumerate(memberships.T):
            cells = np.ix_(counts, alike := kinds.ravel() == kind)
            members = list(compress(names, counts))
            series, loads, qualities, is_due = _added_up(members, kw[cells], quality[cells], is_changed[cells])
            for row in range(len(members), len(series)):
                if (due := is_due[row]).any():
                    imports.put_derived(series[row], starts_s[alike][due], loads[row, due], qualities[row, due])
            for column, start_s in enumerate(starts_s[alike].tolist()):
                due = is_due[:, column]
                yield SlotLoads(start_s, list(compress(series, due)), loads[due, column], qualities[due, column])


def _added_up(
    members: list[str], kw: Values, quality: NDArray[np.uint8], is_changed: NDArray[np.bool_]
) -> tuple[list[str], Values, NDArray[np.uint8], NDArray[np.bool_]]:
    """The members and then their derived series, with (series, slot) loads, qualities, and which have changed."""
    series = [*members, *sorted(set.union(*derived_series(members)))]
    tree = Tree(members, {name: row for row, name in enumerate(series)})
    loads, guesses, changes = (
        tree.add_up(np.pad(of.astype(float), ((0, len(series) - len(members)), (0, 0))))
        for of in (kw, quality != Quality.MEASURED, is_changed)
    )
    others = np.flatnonzero(tree.is_other)
    owners = tree.parent[others]
    loads[others] = loads[owners] - loads[others]
    guesses[others] += guesses[owners]
    changes[others] = (changes[others] + changes[owners]) * (quality[owners] != Quality.UNKNOWN)
    return series, loads, np.where(guesses > 0, Quality.ESTIMATED, Quality.MEASURED).astype(np.uint8), changes > 0


def _usual(imports: Imports, meter: str, starts_s: Times, retire_after_s: int) -> Values:
    """What stands in for a silent member: its mean at that time of day in the days before, or else its last load.

    It is NaN where the meter had not begun, or was retired.
    """
    times_s = imports.times(int(starts_s[0]) - max(retire_after_s, PAST_DAYS * DAY_S), int(starts_s[-1]))
    kw = imports.own_loads(meter, times_s).kw
    times_s, kw = times_s[~np.isnan(kw)], kw[~np.isnan(kw)]
    if not len(kw):
        return np.full(len(starts_s), np.nan)
    wanted_s = starts_s[:, None] - DAY_S * np.arange(1, PAST_DAYS + 1)
    found = np.searchsorted(times_s, wanted_s).clip(max=len(kw) - 1)
    is_found, last = times_s[found] == wanted_s, np.searchsorted(times_s, starts_s) - 1
    usual = np.divide((kw[found] * is_found).sum(1), is_found.sum(1), out=kw[last], where=is_found.any(1))
    return np.where((last >= 0) & (starts_s - times_s[last] < retire_after_s), usual, np.nan)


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
