"""Groups worked out anew from the stored slots, where the models' history does not reach."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ...connectors.domain.grid import DAY_S
from ...connectors.domain.slots import Quality, SlotLoads
from ...connectors.store.folder import Store
from ...connectors.store.imports import Imports
from ...models.core.spec import PAST_DAYS
from ..config import Config
from ..config.dealing import bundles_of
from ..config.portfolios import PortfolioConfig, shares_of
from ..engine.tree import Tree, Values, derived_series

_CELLS = 2**20  # that are worked on at once

Times = NDArray[np.int64]


def regroup(config: Config, store: Store, changed: Mapping[str, Times]) -> Iterator[SlotLoads]:
    """`changed` has the starts of each meter's changed slots. Gives their loads and their groups', which it stores."""
    imports = Imports(store.database, store.archive)
    trees: dict[str, list[str]] = {}
    for name in sorted(store.archive.ids):
        trees.setdefault(name.partition("/")[0], []).append(name)
    for bundle in bundles_of(list(trees), config.portfolios):
        names = [name for site in dict.fromkeys(bundle) for name in trees.get(site, ())]
        if any(name in changed for name in names):
            yield from _with_groups(imports, names, changed, config)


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
            known = kw[cells], quality[cells], is_changed[cells]
            series, loads, qualities, is_due = _added_up(members, config.portfolios, *known)
            for row in range(len(members), len(series)):
                if (due := is_due[row]).any():
                    imports.put_derived(series[row], starts_s[alike][due], loads[row, due], qualities[row, due])
            for column, start_s in enumerate(starts_s[alike].tolist()):
                due = is_due[:, column]
                yield SlotLoads(start_s, list(compress(series, due)), loads[due, column], qualities[due, column])


def _added_up(
    members: list[str],
    portfolios: Sequence[PortfolioConfig],
    kw: Values,
    quality: NDArray[np.uint8],
    is_changed: NDArray[np.bool_],
) -> tuple[list[str], Values, NDArray[np.uint8], NDArray[np.bool_]]:
    """The members and then their derived series, with (series, slot) loads, qualities, and which have changed."""
    shares = shares_of(portfolios, members)
    series = [*members, *sorted(set.union(*derived_series(members))), *shares]
    tree = Tree(members, {name: row for row, name in enumerate(series)}, shares)
    loads, guesses, changes = (
        tree.add_up(np.pad(of.astype(float), ((0, len(series) - len(members)), (0, 0))), signed=of is kw)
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
