"""Settling each day that has a position, once its readings are in, and again when anything of it changes."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ...connectors.domain.batch import Batch
from ...connectors.domain.bids import Terms
from ...connectors.domain.grid import DAY_S, STEPS_S
from ...connectors.domain.settlement import Amounts, amounts_of
from ...connectors.domain.slots import Quality
from ...connectors.domain.told import POSITION
from ...connectors.store.folder import Store
from ...connectors.store.settlements import Day, Outcome, SettlementBook
from ..config import Config
from ..engine.inputs import LONGEST_HOLD_S, Inputs

_PATIENCE_S = 7 * DAY_S  # after which a day is settled on what there is


def settle_if_due(config: Config, store: Store, batch: Batch, since_s: int, now_s: int) -> None:
    """Call it in the transaction that stores the closing at `now_s`. The one before was at `since_s`."""
    if config.bids is None:
        return
    grid, book = config.grid, store.settlements
    today_s, _ = grid.day_of(now_s)
    from_s = min(book.take_change_s() or now_s, *(loads.start_s for loads in batch.corrections), now_s)
    if since_s < today_s:
        from_s = min(from_s, since_s - _PATIENCE_S)
        book.expire(now_s - config.retention.bids_s)
    oldest_s = now_s - min(config.retention.bids_s, config.retention.slots_s)
    start_s, end_s = grid.day_of(max(from_s, oldest_s))
    while end_s <= now_s:
        if start_s >= oldest_s or end_s == today_s:
            day = Day(grid.date_of(start_s).isoformat(), start_s, end_s)
            terms = book.terms(day) or config.bids.terms
            book.save(day, terms, now_s, _outcomes(config, store, day, terms, now_s))
        start_s, end_s = grid.day_of(end_s)


def _outcomes(config: Config, store: Store, day: Day, terms: Terms, now_s: int) -> Iterator[Outcome]:
    book, step_s = store.settlements, config.step_s
    settled = book.settled(day)
    owners = {point.owner for point in book.positions(day.start_s, day.end_s)} | settled
    meters = sorted(store.archive.ids.keys() if "" in owners else store.archive.ids.keys() & owners)
    if not meters:
        return
    positions = book.positions(day.start_s - DAY_S, day.end_s + LONGEST_HOLD_S)  # they say how long its last one holds
    prices = book.prices(day.start_s - 2 * LONGEST_HOLD_S, day.end_s + LONGEST_HOLD_S)
    market = Inputs.of([*positions, *prices]).market(config.grid, day.start_s, day.end_s, meters)
    slots = (day.end_s - day.start_s) // step_s
    position_kw = market.get(POSITION, np.full((len(meters), slots), np.nan))
    for meter, own_kw, own_prices in zip(meters, position_kw, terms.prices(market, position_kw.shape), strict=True):
        if meter in settled or not np.isnan(own_kw).all():
            kw, is_measured = _loads(book, meter, day, step_s)
            missing = int(np.isnan(kw).sum())
            are_in = is_measured.all() or now_s >= day.end_s + _PATIENCE_S
            if meter in settled or (missing < slots and (are_in or book.is_measured_since(meter, day.end_s))):
                amounts = Amounts(*amounts_of(kw, own_kw, own_prices, step_s).tolist())
                yield Outcome(meter, slots - missing - int(is_measured.sum()), missing, amounts)


def _loads(book: SettlementBook, meter: str, day: Day, step_s: int) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Slots from before a change of step are split or averaged."""
    cell_s = min(STEPS_S)
    kw = np.full((day.end_s - day.start_s) // cell_s, np.nan)
    is_measured = np.zeros(len(kw), bool)
    for start_s, length_s, load_kw, quality in book.loads(meter, day):
        cells = slice((start_s - day.start_s) // cell_s, (start_s + length_s - day.start_s) // cell_s)
        kw[cells], is_measured[cells] = load_kw, quality == Quality.MEASURED
    return kw.reshape(-1, step_s // cell_s).mean(1), np.asarray(is_measured.reshape(-1, step_s // cell_s).all(1))
