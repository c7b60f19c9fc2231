"""A forecast in the form that a market takes: quantities, promises and a price-quantity curve for each slot."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from .forecasts import QUANTILES, Forecasts, reach_of
from .grid import iso
from .told import POSITION, PRICES

FURTHEST_LEVEL = 0.999
_LEVELS = tuple(int(name[1:]) / 100 for name in QUANTILES)
_DECIMALS = 5
_BLOCK = 256  # meters

Values = NDArray[np.float64]
Named = Mapping[str, NDArray[Any]]


def quantile(kw: NDArray[np.floating], level: float | Values) -> Values:
    """The load at any level in (0, 1), from forecasts whose last axis is COLUMNS. Each may have a level of its own.

    It is linear between the forecast's quantiles. Each tail is exponential, through the two outermost, and does not
    cross zero: a meter whose q05 is a consumption is not taken to export.
    """
    known, place = kw[..., 1:], np.interp(level, _LEVELS, range(len(_LEVELS)))
    below = np.minimum(place.astype(int), len(_LEVELS) - 2)
    low, high = (_column(known, below + n) for n in (0, 1))
    inside = low + (place - below) * (high - low)
    reach = np.log(_LEVELS[0] / np.minimum(level, 1 - level)).clip(min=0) / math.log(_LEVELS[1] / _LEVELS[0])
    outward = np.sign(level - 0.5)
    tail = inside + outward * reach * (high - low)
    return np.where((reach > 0) & (outward * inside <= 0) & (outward * tail > 0), 0.0, tail)


def _column(values: NDArray[np.floating], index: NDArray[np.int64]) -> Values:
    if not index.ndim:
        return values[..., index].astype(np.float64)
    index = np.broadcast_to(index, values.shape[:-1])
    return np.take_along_axis(values, index[..., None], -1)[..., 0].astype(np.float64)


def promises(kw: NDArray[np.floating], confidence: float, traits: Named, step_s: int) -> tuple[Values, Values]:
    """The kW that each slot does not fall below, and that it does not pass. With traits, `kw` is (meter, lead, column).

    Each is a quantile, at a level that is further out if the meter's day-ahead promises have held too seldom.
    """
    if "at_least_caution" not in traits:
        return quantile(kw, 1 - confidence), quantile(kw, confidence)
    reach = reach_of(np.arange(kw.shape[1]) * step_s)
    below, above = (
        np.minimum(1 / (1 + confidence / (1 - confidence) * np.exp(traits[name][:, None] * reach)), 0.5)
        for name in ("at_least_caution", "at_most_caution")
    )
    return quantile(kw, below), quantile(kw, 1 - above)


def level_of(prices: Values) -> Values:
    """The quantile of least expected cost, the newsvendor's critical ratio, for PRICES on the last axis.

    A penalty below zero would reward an endless imbalance, so for bidding it counts as zero.
    """
    shortage, surplus = prices[..., 1].clip(min=0), prices[..., 2].clip(min=0)
    level = np.divide(shortage, shortage + surplus, out=np.full(shortage.shape, 0.5), where=shortage + surplus > 0)
    return np.asarray(level.clip(1 - FURTHEST_LEVEL, FURTHEST_LEVEL).round(9))


def imbalance_cost(short_kwh: Values, prices: Values) -> Values:
    """What it costs, beside the energy's own price, to use so much more than was bought."""
    return np.where(short_kwh > 0, prices[..., 1], -prices[..., 2]) * short_kwh


@dataclass(frozen=True)
class Terms:
    """Prices are per kWh. The keys of `[bids]` say what they mean."""

    shortage_price: float
    surplus_price: float
    expected_price: float
    confidence: float

    @property
    def level(self) -> float:
        """That of least expected cost under the constant prices."""
        return round(self.shortage_price / (self.shortage_price + self.surplus_price), 9)

    @cached_property
    def curve(self) -> dict[float, float]:
        """For rising levels, what one more kWh is worth to a buyer who already holds that quantile."""
        most, spread = self.expected_price + self.shortage_price, self.shortage_price + self.surplus_price
        prices = {level: round(most - level * spread, 9) for level in _LEVELS} | {self.level: self.expected_price}
        return dict(sorted(prices.items()))

    def prices(self, market: Named, shape: tuple[int, ...]) -> Values:
        """PRICES on a new last axis: each input where it is known, and elsewhere the constant."""
        prices = np.empty((*shape, len(PRICES)))
        for column, constant in enumerate((self.expected_price, self.shortage_price, self.surplus_price)):
            given = market.get(PRICES[column], np.nan)
            prices[..., column] = np.where(np.isnan(given), constant, given)
        return prices

    def figures(
        self, kw: NDArray[np.floating], step_s: int, traits: Named | None = None, market: Named | None = None
    ) -> Values:
        """COLUMNS, on the last axis, become the quantity in kW, the least and the most kWh, and the curve's kW.

        If the market has prices by slot, PRICES follow.
        """
        prices = self.prices(market, kw.shape[:-1]) if market and market.keys() & PRICES else None
        promised = [one * step_s / 3600 for one in promises(kw, self.confidence, traits or {}, step_s)]
        quantity = quantile(kw, self.level if prices is None else level_of(prices))
        figures = np.stack([quantity, *promised, *(quantile(kw, level) for level in self.curve)], -1)
        figures = np.round(figures, _DECIMALS) + 0.0  # no -0.0
        return np.asarray(figures if prices is None else np.concatenate([figures, prices.round(9)], -1))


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
    figures: Values  # (slot, figure of `Terms.figures`)
    position_kw: Values | None = None  # (slot,), NaN where none has been cleared

    def to_json(self) -> bytes:
        issued_s, start_s, step_s, terms, day, late = self.round
        quantity_kw, at_least_kwh, at_most_kwh = self.figures[:, :3].T.copy()
        curve_kw, prices = (part.copy() for part in np.split(self.figures[:, 3:], [len(terms.curve)], axis=1))
        worth = np.array(list(terms.curve.values()))
        body: dict[str, Any] = {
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
            "curve": {"price": worth, "kw": curve_kw},
        }
        if prices.size:
            levels, (shortage, surplus) = level_of(prices), prices[:, 1:].clip(min=0).T[..., None]
            worth = (prices[:, :1] + shortage - np.array(list(terms.curve)) * (shortage + surplus)).round(9)
            body |= {"level": levels[0], "levels": levels, "prices": dict(zip(PRICES, prices.T.copy(), strict=True))}
            body["curve"] |= {"price": worth[0], "prices": worth}
        body["volttron"] = np.ascontiguousarray(np.stack(np.broadcast_arrays(curve_kw, worth), -1))
        if self.position_kw is not None and not np.isnan(self.position_kw).all():
            body["position_kw"] = self.position_kw.round(_DECIMALS)
            body["correction_kw"] = (quantity_kw - self.position_kw).round(_DECIMALS) + 0.0
        return orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY)


def bids_of(forecasts: Forecasts, round_: Round, leads: slice = slice(None)) -> Iterator[Bid]:
    """Those of the meters whose forecast is finite."""
    terms = round_.terms
    for first in range(0, len(forecasts.meters), _BLOCK):
        rows = first + np.flatnonzero(np.isfinite(forecasts.kw[first : first + _BLOCK]).all(axis=(1, 2)))
        traits = {name: values[rows] for name, values in forecasts.traits.items()}
        market = {name: values[rows] for name, values in forecasts.market.items()}
        figures = terms.figures(forecasts.kw[rows], round_.step_s, traits, market)[:, leads]
        for index, row in enumerate(rows.tolist()):
            own = {name: values[index, leads] for name, values in market.items()}
            has_prices = any(not np.isnan(own[name]).all() for name in own.keys() & PRICES)
            kept = figures[index, :, : None if has_prices else 3 + len(terms.curve)].copy()
            yield Bid(forecasts.meters[row], round_, kept, own.get(POSITION))
