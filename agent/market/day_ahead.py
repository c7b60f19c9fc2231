"""Freezing the next day's bids, once."""

import logging
import time

from ...connectors.domain.bids import Round, Terms, bids_of
from ...connectors.domain.forecasts import Forecasts
from ...connectors.domain.gate import Auction
from ...connectors.store.bids import BidBook
from ..config import Config

log = logging.getLogger(__name__)


def freeze_if_due(config: Config, book: BidBook, forecasts: Forecasts) -> None:
    """Call it in the transaction that stores the forecasts, so that a replay finds the bids as they were."""
    if config.bids is None or (gate := config.gate) is None or not forecasts.meters:
        return
    for auction in gate.auctions_after(forecasts.start_s):
        _freeze(config, config.bids.terms, book, forecasts, auction)


def _freeze(config: Config, terms: Terms, book: BidBook, forecasts: Forecasts, auction: Auction) -> None:
    now_s = max(forecasts.start_s + config.grace_s, time.time() if config.clock == "wall" else 0)
    if now_s >= auction.start_s or (leads := auction.leads(forecasts)) is None:
        return
    day, late = auction.day.isoformat(), now_s >= auction.gate_s
    if book.has(day):
        return
    round_ = Round(forecasts.start_s, auction.start_s, forecasts.step_s, terms, day, late)
    book.freeze(round_, bids_of(forecasts, round_, leads))
    book.expire(forecasts.start_s - config.retention.bids_s)
    if late:
        log.warning("the bids for %s were frozen after the gate had closed, and are marked late", day)
