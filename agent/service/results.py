"""Storing what a closing gives: its slots, forecasts, bids and outbox entry, in one commit."""

import json
import logging
import time

from ...connectors.domain.batch import Batch
from ...connectors.domain.forecasts import Forecasts
from ...connectors.domain.grid import iso
from ...connectors.domain.slots import Closing
from ...connectors.store.folder import Store
from ...connectors.store.keys import FAULTS_KEY
from ...connectors.store.retention import expire
from ..config import Config
from ..market.day_ahead import freeze_if_due
from .tally import Tally

log = logging.getLogger(__name__)


def store_results(config: Config, store: Store, tally: Tally, closing: Closing, forecasts: Forecasts) -> bool:
    """False if they were stored before, as when the journal is replayed."""
    end_s, dropped = forecasts.start_s, 0
    if store.archive.until_s is not None and end_s <= store.archive.until_s:
        return False
    with store.database.transaction():
        store.archive.save_closing(closing, config.step_s)
        store.archive.save_forecasts(forecasts)
        store.told.save_sheds(forecasts.sheds)
        freeze_if_due(config, store.bids, forecasts)
        expire(store.database, end_s, config.retention.slots_s, config.retention.forecasts_s)
        if len(closing.loads.meters) or closing.corrections or len(forecasts.meters) or forecasts.heat:
            dropped = store.outbox.put(Batch.of(closing, forecasts).to_bytes(), end_s)
        store.database.put(FAULTS_KEY, json.dumps(dict(forecasts.faults)))
        tally.save(store)
    if dropped:
        tally.warn("dropping the oldest results that wait", "see limits.outbox_mb and retention.outbox")
    if config.clock == "wall" and time.time() < end_s + config.grace_s + config.step_s:
        log.info("issued forecasts from %s; meters and groups: %d", iso(end_s), len(forecasts.meters))
    return True
