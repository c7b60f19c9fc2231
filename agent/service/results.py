"""Storing what a closing gives: its slots, forecasts, bids, settlements and outbox entry, in one commit."""

import json
import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from ...connectors.domain.batch import Batch
from ...connectors.domain.forecasts import Forecasts
from ...connectors.domain.grid import DAY_S, iso
from ...connectors.domain.slots import Closing, SlotLoads
from ...connectors.store.folder import Store
from ...connectors.store.keys import FAULTS_KEY
from ...connectors.store.retention import expire
from ...models.core.spec import PAST_DAYS
from ..config import Config
from ..market.day_ahead import freeze_if_due
from ..market.settling import settle_if_due
from .regrouping import regroup
from .tally import Tally

log = logging.getLogger(__name__)


def store_results(config: Config, store: Store, tally: Tally, closing: Closing, forecasts: Forecasts) -> bool:
    """False if they were stored before, as when the journal is replayed."""
    end_s, dropped = forecasts.start_s, 0
    if store.archive.until_s is not None and end_s <= store.archive.until_s:
        return False
    since_s = store.archive.until_s or closing.loads.start_s
    if config.bids is None:
        forecasts = replace(forecasts, market={})
    with store.database.transaction():
        store.archive.save_closing(closing, config.step_s)
        store.archive.save_forecasts(forecasts)
        forecasts = replace(forecasts, derived=[*_old_groups(config, store, closing), *forecasts.derived])
        store.told.save_sheds(forecasts.sheds)
        freeze_if_due(config, store.bids, forecasts)
        batch = Batch.of(closing, forecasts)
        settle_if_due(config, store, batch, since_s, end_s)
        expire(store.database, end_s, config.retention.slots_s, config.retention.forecasts_s)
        if len(closing.loads.meters) or closing.corrections or len(forecasts.meters) or forecasts.heat:
            dropped = store.outbox.put(batch.to_bytes(), end_s)
        store.database.put(FAULTS_KEY, json.dumps(dict(forecasts.faults)))
        tally.save(store)
    if dropped:
        tally.warn("dropping the oldest results that wait", "see limits.outbox_mb and retention.outbox")
    if config.clock == "wall" and time.time() < end_s + config.grace_s + config.step_s:
        log.info("issued forecasts from %s; meters and groups: %d", iso(end_s), len(forecasts.meters))
    return True


def _old_groups(config: Config, store: Store, closing: Closing) -> Iterator[SlotLoads]:
    """Those of the corrections that lie before the engine's history."""
    changed: dict[str, list[int]] = defaultdict(list)
    for loads in closing.corrections:
        if loads.start_s <= closing.loads.start_s - PAST_DAYS * DAY_S:
            for meter in store.archive.ids.keys() & loads.meters:
                changed[meter].append(loads.start_s)
    for loads in regroup(config, store, {meter: np.unique(at_s) for meter, at_s in changed.items()}) if changed else ():
        if (kept := np.array([meter not in changed for meter in loads.meters], bool)).any():
            yield SlotLoads(loads.start_s, list(compress(loads.meters, kept)), loads.kw[kept], loads.quality[kept])
