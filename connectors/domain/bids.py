"""A forecast in the form that a market takes: quantities, promises and a price-quantity curve for each slot."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from .forecasts import QUANTILES, Forecasts
from .grid import iso

_LEVELS = tuple(int(name[1:]) / 100 for name in QUANTILES)
_DECIMALS = 5
_BLOCK = 256  # meters


def quantile(kw: NDArray[np.floating], level: float) -> NDArray[np.float64]:
    """The load at any level in (0, 1), from forecasts whose last axis is COLUMNS.

    It is linear between the forecast's quantiles. Each tail is exponential, through the two outermost, and does not
    cross zero: a meter whose q05 is a consumption is not taken to export.
    """
    known = kw[..., 1:]
    if _LEVELS[0] <= level <= _LEVELS[-1]:
        below, share = divmod(float(np.interp(level, _LEVELS, range(len(_LEVELS)))), 1)
        low, high = (known[..., min(int(below) + n, len(_LEVELS) - 1)].astype(np.float64) for n in (0, 1))
        return low + share * (high - low)
    outer, inner, outward = (0, 1, -1) if level < 0.5 else (-1, -2, 1)
    edge = known[..., outer].astype(np.float64)
    reach = math.log(_LEVELS[0] / min(level, 1 - level)) / math.log(_LEVELS[1] / _LEVELS[0])
    tail = edge + reach * (edge - known[..., inner])
    return np.where((outward * edge <= 0) & (outward * tail > 0), 0.0, tail)


@dataclass(frozen=True)
class Terms:
    """Prices are per kWh. The keys of `[bids]` say what they mean."""

    shortage_price: float
    surplus_price: float
    expected_price: float
    confidence: float

    @property
    def level(self) -> float:
        """The quantile of least expected cost: the newsvendor's critical ratio."""
        return round(self.shortage_price / (self.shortage_price + self.surplus_price), 9)

    @cached_property
    def curve(self) -> dict[float, float]:
        """For rising levels, what one more kWh is worth to a buyer who already holds that quantile."""
        most, spread = self.expected_price + self.shortage_price, self.shortage_price + self.surplus_price
        prices = {level: round(most - level * spread, 9) for level in _LEVELS} | {self.level: self.expected_price}
        return dict(sorted(prices.items()))

    def figures(self, kw: NDArray[np.floating], step_s: int) -> NDArray[np.float64]:
        """COLUMNS, on the last axis, become the quantity in kW, the least and the most kWh, and the curve's kW."""
        promises = [quantile(kw, level) * step_s / 3600 for level in (1 - self.confidence, self.confidence)]
        figures = np.stack([quantile(kw, self.level), *promises, *(quantile(kw, level) for level in self.curve)], -1)
        return np.asarray(np.round(figures, _DECIMALS) + 0.0)  # no -0.0


class Round(NamedTuple):
    """What the bids of all meters share."""

    issued_s: int
    start_s: int
    step_s: int
    terms: Terms
    day: str | None = None  # the local date that a day-ahead bid is for
    late: bool = False  # frozen after the gate had closed


class Bid(NamedTuple):
    meter: str
    round: Round
    figures: NDArray[np.float64]  # (slot, figure of `Terms.figures`)

    def to_json(self) -> bytes:
        issued_s, start_s, step_s, terms, day, late = self.round
        quantity_kw, at_least_kwh, at_most_kwh = self.figures[:, :3].T.copy()
        prices, curve_kw = np.array(list(terms.curve.values())), self.figures[:, 3:].copy()
        body = {
            "meter": self.meter,
            **({"day": day, "late": late} if day else {}),
            "issued": iso(issued_s),
            "start": iso(start_s),
            "step_s": step_s,
            "level": terms.level,
            "quantity_kw": quantity_kw,
            "confidence": terms.confidence,
            "at_least_kwh": at_least_kwh,
            "at_most_kwh": at_most_kwh,
            "curve": {"price": prices, "kw": curve_kw},
            "volttron": np.ascontiguousarray(np.stack(np.broadcast_arrays(curve_kw, prices), -1)),
        }
        return orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY)


def bids_of(forecasts: Forecasts, round_: Round, leads: slice = slice(None)) -> Iterator[Bid]:
    """Those of the meters whose forecast is finite."""
    for first in range(0, len(forecasts.meters), _BLOCK):
        kw = forecasts.kw[first : first + _BLOCK, leads]
        rows = np.flatnonzero(np.isfinite(kw).all(axis=(1, 2)))
        for row, figures in zip(rows.tolist(), round_.terms.figures(kw[rows], round_.step_s), strict=True):
            yield Bid(forecasts.meters[first + row], round_, figures)
