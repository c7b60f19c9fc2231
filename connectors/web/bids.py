"""The API's routes for bids. They answer with what MQTT carries."""

from datetime import date, datetime
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query
from pydantic import BaseModel, Field

from ..domain import bids
from .api import KnownMeter
from .consumers import CurrentForecast
from .dependencies import State

router = APIRouter(prefix="/api/v1", responses={404: {"description": "There is no such meter, or no such bid."}})


class Curve(BaseModel):
    price: list[float] = Field(description="Falling prices per kWh.")
    kw: list[list[float]] = Field(description="For each slot, what to buy at each price.")


class Bid(BaseModel):
    """Each list has an item for each slot, beginning at `start`."""

    meter: str
    issued: datetime
    start: datetime
    step_s: int
    level: float = Field(description="The quantile that has the least expected imbalance cost.")
    quantity_kw: list[float] = Field(description="The load at that quantile. Negative is a sale.")
    confidence: float
    at_least_kwh: list[float] = Field(description="The slot's energy is no less, with that confidence.")
    at_most_kwh: list[float] = Field(description="The slot's energy is no more, with that confidence.")
    curve: Curve
    volttron: list[list[tuple[float, float]]] = Field(description="The curve as pairs of kW and price.")


class DayAheadBid(Bid):
    day: date
    late: bool = Field(description="Whether it was frozen after the gate had closed.")


@router.get("/bid")
def bid(state: State, meter: KnownMeter, forecast: CurrentForecast) -> Bid:
    """The bid from the current forecast."""
    if (terms := state.bid_terms()) is None:
        raise HTTPException(404, "the agent makes no bids: add a [bids] table to its config")
    round_ = bids.Round(forecast.issued_s, forecast.issued_s, forecast.step_s, terms)
    figures = terms.figures(forecast.kw, forecast.step_s)
    return Bid.model_validate_json(bids.Bid(meter.meter, round_, figures).to_json())


@router.get("/day-ahead")
def day_ahead(
    state: State,
    meter: KnownMeter,
    day: Annotated[date | None, Query(description="The local date of delivery. By default the latest.")] = None,
) -> DayAheadBid:
    """A bid as it was frozen."""
    round_ = state.bid_round(day.isoformat() if day else None)
    if round_ is None or (frozen := next(state.day_ahead_bids(round_, meter.meter), None)) is None:
        raise HTTPException(404, f"no bid of {meter.meter!r} is frozen for {day or 'the latest day'}")
    return DayAheadBid.model_validate_json(frozen.to_json())
