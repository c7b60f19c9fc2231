"""Problems that have no alert of their own: each is listed for as long as it lasts, and no longer."""

from contextlib import closing

import numpy as np
import pytest
from batches import START_S

from metercast.connectors.domain.slots import Closing, Quality, SlotLoads
from metercast.connectors.store.folder import Store
from metercast.connectors.store.reader import Reader
from metercast.connectors.web.problems import gaps_of, problems_by_meter

HOUR = 3600


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path, sinks=[], outbox_bytes=2**20, outbox_age_s=HOUR)) as store:
        yield store


def close(store, hours, loads_at):
    with store.database.transaction():
        for hour in hours:
            loads = loads_at(hour)
            quality = np.full(len(loads), Quality.MEASURED, np.uint8)
            slot = SlotLoads(START_S + hour * HOUR, list(loads), np.array(list(loads.values())), quality)
            store.archive.save_closing(Closing(slot), HOUR)


def listed(store):
    with closing(Reader(store.database.folder)) as state:
        gaps = gaps_of(state)
        return {meter: [one.kind for one in own] for meter, own in problems_by_meter(state, gaps).items()}, gaps


def test_a_dead_sensor_is_listed_until_its_load_returns_and_a_warning_for_two_days(store):
    close(store, range(24 * 12), lambda hour: {"dead": 0.001 + hour % 3 / 1000, "drifting": 1.0})
    store.faults.add_rejections({("dead", "dead"): (1, START_S + 24 * HOUR)})
    store.faults.add_warnings([("drifting", "its clock is 5 minutes fast")], START_S + 24 * 11 * HOUR)
    assert listed(store)[0] == {"dead": ["dead"], "drifting": ["warning"]}
    close(store, range(24 * 12, 24 * 13 + 1), lambda hour: {"dead": 2.0, "drifting": 1.0})
    assert listed(store)[0] == {}


def test_gaps_lie_between_loads_so_a_new_meter_and_a_late_one_have_none(store):
    present = {"flaky": lambda hour: hour % 10 != 5, "new": lambda hour: hour > 40, "late": lambda hour: hour < 46}
    close(store, range(48), lambda hour: {"sound": 1.0} | {name: 1.0 for name, is_in in present.items() if is_in(hour)})
    assert listed(store) == ({"flaky": ["gaps"]}, {"flaky": 5})
