import itertools

import numpy as np

from metercast.agent.cli.demo.simulator import START_S, Building
from metercast.connectors.domain.ids import check_id


def test_a_seed_repeats_and_a_meter_does_not_depend_on_the_size_of_the_building():
    small, large = Building(3, floors=1).table(2), Building(3, floors=4).table(2)
    np.testing.assert_array_equal(small.kw[:, :3], large.kw[:, :3])
    assert not np.array_equal(small.kw, Building(4, floors=1).table(2).kw)
    assert check_id(small.meters[0]) == "demo/floor-1/flat-1a"


def test_the_endless_slots_are_the_table_and_steps_agree_on_energy():
    table = Building(step_s=900).table(2)
    slots = list(itertools.islice(Building(step_s=900).slots(), 192))
    np.testing.assert_array_equal([slot.kw for slot in slots], table.kw)
    assert [slot.start_s for slot in slots] == table.starts_s.tolist()
    np.testing.assert_allclose(table.kw.reshape(48, 4, -1).mean(axis=1), Building().table(2).kw, atol=1e-4)


def test_desks_rest_at_weekends_and_the_vacant_flat_keeps_only_its_fridge():
    building = Building()
    by_day = building.table(14).kw.reshape(14, 24, -1)
    assert by_day[5:7, :, -3:].max() < 0.01 < by_day[:5, 10, -3:].mean()
    flat = building.meters.index(building.vacant(START_S + 12 * 86_400))
    assert by_day[11:, :, flat].max() < 0.2 < by_day[:11, :, flat].max(axis=1).min()


def test_homes_use_more_in_winter():
    kw = Building(desks=0, floors=2).table(200).kw
    assert kw[: 7 * 24].mean() > 1.2 * kw[189 * 24 : 196 * 24].mean()
