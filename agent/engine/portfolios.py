"""Portfolios as series of the fleet: who is in each, and means that agree with the members'."""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from ...connectors.domain.errors import listed
from ...connectors.domain.ids import groups_of
from ...models.core.history import key_of
from ...models.core.state import Arrays, Stateful
from ...models.fleet.fleet import Fleet
from ..config.portfolios import PortfolioConfig, Shares, shares_of
from .tree import Tree


class Portfolios(Stateful):
    is_worth_relearning = False

    def __init__(self, fleet: Fleet, configs: Sequence[PortfolioConfig]) -> None:
        super().__init__(fleet.spec)
        self._fleet, self._configs = fleet, configs
        self.shares: dict[str, Shares] = {}
        self.trouble: str | None = None
        fleet.parts["portfolios"] = self
        self.append([])

    def new_notes(self, meters: Sequence[str]) -> Arrays:
        return {"recipe": np.zeros(len(meters), np.int64)}  # a digest of the shares that its history is made of

    def update(self, meters: Collection[str]) -> list[int]:
        """Find the members among these meters, and admit the portfolios. Gives the rows of those that have changed."""
        self.shares, changed = shares_of(self._configs, meters), []
        left_out = {one.id for one in self._configs} - self.shares.keys()
        taken = left_out and left_out & {name for meter in meters for name in (meter, *groups_of(meter)[:1])}
        self.trouble = (
            f"lack {listed(sorted(taken))}: a meter or site has that id, so choose another" if taken else None
        )
        self._fleet.admit(self.shares)
        for name, shares in self.shares.items():
            row, recipe = self._fleet.row_of[name], key_of(repr(shares))
            if self.notes["recipe"][row] != recipe:
                self.notes["recipe"][row] = recipe
                changed.append(row)
        return changed


def agree(tree: Tree, kw: NDArray[np.float32], floor: NDArray[np.float32]) -> None:
    """Move each portfolio's (row, lead, column) forecast to its members' mean. The members' forecasts stay."""
    for row, (members, shares) in tree.portfolios.items():
        mean = shares @ kw[members, :, 0].astype(float)
        lowest = floor[row] if (shares > 0).all() and (floor[members] >= 0).all() else -np.inf
        kw[row] = np.maximum(kw[row] + (mean - kw[row, :, 0])[:, None], lowest)
