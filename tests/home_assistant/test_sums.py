"""From the recorder's statistics to loads, with the faults that real ones have."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

from metercast.agent.config import Config
from metercast.agent.past.reading import read_loads
from metercast.connectors.domain.errors import InputError
from metercast.connectors.domain.grid import Grid
from metercast.connectors.domain.slots import Quality
from metercast.connectors.files.options import FileOptions
from metercast.connectors.home_assistant.recorder import Statistic
from metercast.connectors.home_assistant.sums import Recorded, Sum, Term

T0, NAN = 1_772_409_600, np.nan


def counter(kw, period_s=300, missing=()):
    """Its first row, which only sets the zero, ends at T0."""
    sums = np.cumsum([50, *np.array(kw) * period_s / 3600])
    rows = np.column_stack([T0 + period_s * np.arange(-1, len(kw)), sums])
    return Statistic("kWh", True, {period_s: np.delete(rows, [1 + index for index in missing], 0)})


def loads(*terms, step_s=900, is_dark=None):
    """Of pairs of a sign and a statistic, from T0 on."""
    names = {f"sensor.s{index}": statistic for index, (_, statistic) in enumerate(terms)}
    parts = [Term(name, sign, is_dark) for name, (sign, _) in zip(names, terms, strict=True)]
    table, in_gap = Recorded([Sum("m", parts)], names).loads(Grid(step_s))
    kept = table.starts_s >= T0
    return pytest.approx(table.kw[kept, 0].tolist(), nan_ok=True), in_gap[kept, 0].tolist()


def test_a_gap_is_spread_as_an_estimate_and_the_other_terms_keep_their_shape():
    grid, pv = counter([1] * 3 + [2, 4] * 3 + [1] * 3, missing=range(3, 8)), counter(np.repeat([0.1, 0.2, 0.3, 0.4], 3))
    assert loads((1, grid), (1, pv)) == ([1.1, 3.2, 3.3, 1.4], [False, True, True, False])


def test_an_inverter_that_slept_gave_nothing_until_it_woke():
    pv = counter([1.2] * 3 + [0] * 8 + [0.6] + [1.2] * 3, missing=range(3, 11))
    assert loads((1, pv)) == ([1.2, 0, 0, 0.2, 1.2], [False] * 5)


def test_a_silent_term_is_idle_if_it_is_subtracted_or_panels_at_night_and_else_unknown():
    grid, silent = counter([2] * 9), counter([1] * 3)
    assert loads((1, grid), (-1, silent))[0] == [1, 2, 2]
    assert loads((1, grid), (1, silent))[0] == [3, NAN, NAN]
    assert loads((1, grid), (1, silent), is_dark=lambda times_s: times_s >= T0 + 1800)[0] == [3, NAN, 2]


def test_the_catch_up_after_home_assistant_was_down_is_spread_back_and_awaited():
    assert loads((1, counter([1] * 3 + [0] * 5 + [12] + [1] * 3))) == ([1, 2, 2, 1], [False, True, True, False])
    assert loads((1, counter([1] * 3 + [0] * 6)))[0] == [1, NAN, NAN]


def test_a_charger_that_starts_has_not_caught_up_on_anything():
    assert loads((1, counter([7] * 3 + [0] * 6 + [7] * 3 + [0] * 6)))[0] == [7, 0, 0, 7, 0, 0]


def test_a_counter_that_fell_to_zero_and_returned_is_no_load():
    assert loads((1, counter([1, 1, 9000, 1, 2], 3600)), step_s=3600)[0] == [1, 1, NAN, 1, 2]


def test_a_term_that_begins_late_was_zero_unless_that_makes_the_load_negative():
    grid, late = counter([1, 1, 1, 1], 3600), counter([0, 0, 2, 2], 3600, missing=(-1, 0))
    assert loads((1, grid), (1, late), step_s=3600)[0] == [1, 1, 3, 3]
    assert loads((1, grid), (1, late), (-1, counter([0, 2, 2, 2], 3600)), step_s=3600)[0] == [NAN, NAN, 1, 1]


@pytest.mark.parametrize("seed", range(20))
def test_energy_is_kept_whatever_rows_are_missing_and_wherever_the_short_ones_begin(seed):
    rng = np.random.default_rng(seed)
    kw = rng.gamma(1, 1, 288) * (rng.random(288) < 0.8)
    kw[-12:] = 1
    begin, hole = rng.integers(1, 100), rng.integers(130, 220)
    short = counter(kw, missing=[*range(-1, begin), *range(hole, hole + rng.integers(40))])
    both = short._replace(rows=short.rows | counter(kw.reshape(-1, 12).mean(1), 3600).rows)
    assert np.sum(loads((1, both))[0].expected) / 4 == pytest.approx(kw.sum() / 12)


@pytest.fixture
def database(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "home-assistant_v2.db")) as sql, sql:
        sql.execute("CREATE TABLE statistics_meta (id, statistic_id, unit_of_measurement, has_sum)")
        meta = [(1, "sensor.grid", "Wh", 1), (2, "sensor.wallbox", "kW", 0), (3, "sensor.gas", "m³", 1)]
        sql.executemany("INSERT INTO statistics_meta VALUES (?, ?, ?, ?)", meta)
        for table in ("statistics", "statistics_short_term"):
            sql.execute(f"CREATE TABLE {table} (metadata_id, start_ts, mean, sum)")
        for hour, (wh, kw) in enumerate([(0, 0), (500, 0), (8000, 7), (8400, 0)]):
            rows = [(1, T0 + 3600 * hour, None, wh), (2, T0 + 3600 * hour, kw, None), (3, T0 + 3600 * hour, None, 1)]
            sql.executemany("INSERT INTO statistics VALUES (?, ?, ?, ?)", rows)
    return path


def read(path, config=None, **options):
    return read_loads(path, step_s=3600, timezone=None, config=config, options=FileOptions(**options), note=print)


def test_the_database_gives_the_configs_sums_in_the_recorders_units(database):
    channels = [{"entity": "sensor.grid"}, {"entity": "sensor.wallbox", "sign": -1}]
    config = {"home_assistant": {"url": "http://localhost"}, "meters": [{"id": "home", "channels": channels}]}
    table = read(database, Config.model_validate(config))
    assert (table.meters, table.kw[1:, 0].tolist()) == (["home"], [0.5, 0.5, 0.4])
    assert {*table.quality[1:, 0]} == {Quality.MEASURED}
    assert (read(database).meters, read(database, columns=["sensor.wallbox"]).kw.max()) == (["sensor.grid"], 7)
    assert list(database.parent.iterdir()) == [database]


def test_another_database_a_damaged_one_and_a_missing_statistic_are_named(database):
    with pytest.raises(InputError, match=r"no statistics of energy or power for 'sensor\.gas'"):
        read(database, columns=["sensor.gas"])
    with closing(sqlite3.connect(database)) as sql:
        sql.execute("DROP TABLE statistics")
    with pytest.raises(InputError, match="not Home Assistant's"):
        read(database)
    database.write_bytes(database.read_bytes()[:200])
    with pytest.raises(InputError, match="cannot read the recorder's statistics"):
        read(database)
