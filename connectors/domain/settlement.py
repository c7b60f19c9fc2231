"""What a day cost: its load against the position that was cleared."""

from typing import NamedTuple

import numpy as np

from .bids import Values, imbalance_cost


class Amounts(NamedTuple):
    """Over the slots whose load is known. A cost below zero is income."""

    load_kwh: float
    position_kwh: float
    shortage_kwh: float  # used, but not bought
    surplus_kwh: float  # bought, but not used
    energy_cost: float  # the load, at each slot's price
    imbalance_cost: float  # the penalties
    cost: float


def amounts_of(load_kw: Values, position_kw: Values, prices: Values, step_s: int) -> Values:
    """The fields of `Amounts` in place of the last axis, the slots. Where nothing was cleared, the position is 0."""
    is_known = ~np.isnan(load_kw)
    load, position = (np.where(is_known, np.nan_to_num(kw), 0) * step_s / 3600 for kw in (load_kw, position_kw))
    short = load - position
    energy, imbalance = load * prices[..., 0], imbalance_cost(short, prices)
    terms = [load, position, short.clip(min=0), (-short).clip(min=0), energy, imbalance, energy + imbalance]
    return np.asarray(np.stack([term.sum(-1) for term in terms], -1).round(6) + 0.0)
