"""Simulated loads in seeded random layouts, and fleets whose meters only look like one meter's registers."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from file_cases import hourly, read
from layouts import ZONE, export_of


@pytest.mark.parametrize("first_seed", range(0, 80, 40))
def test_a_known_load_is_read_from_any_layout(first_seed):
    for seed in range(first_seed, first_seed + 40):
        export = export_of(seed)
        result = read(export.text, ZONE)
        (quality,) = result.quality.values()
        first = datetime.fromisoformat(result.start) + timedelta(seconds=result.step_s) * (
            len(quality) - len(quality.lstrip("u"))
        )
        kwh = sum(filter(None, result.only)) * result.step_s / 3600
        found = (kwh, first, "e" in quality)
        expected = (pytest.approx(export.kwh, abs=1e-3), datetime.fromisoformat(export.first), export.estimated)
        assert found == expected, (seed, export.recipe)


def likenesses(rng):
    one, other = rng.gamma(2, 0.5, (2, 72)).round(3) + 0.1
    by_day = np.arange(72) % 24 // 8 == 1
    return {
        "the same": (one, one, other),
        "a multiple": (one, 2 * one, other),
        "a sum": (one, other, one + other),
        "a difference": (one * ~by_day, other * by_day, one * ~by_day - other * by_day),
        "taking turns": (one * by_day, other * ~by_day, 0 * one),
        "an hour later": (one, np.roll(one, 1), np.full(72, 230.0) + other),
        "until midnight": (7.0 * (np.arange(72) % 24 > 21), one, np.full(72, np.nan)),
    }


@pytest.mark.parametrize(
    "names",
    [
        "a,b,c",
        "flat 1,flat 2,flat 3",
        "charger,pv,net",
        "shift day,shift night,total",
        "hall/L1,hall/L2,hall/L3",
        "1,2,3",
    ],
)
@pytest.mark.parametrize("unit", ["", " (kWh)"])
def test_meters_that_look_alike_are_not_joined(names, unit):
    header = ",".join(name + unit for name in names.split(","))
    for likeness, columns in likenesses(np.random.default_rng(len(header))).items():
        rows = np.transpose(columns).round(3)
        result = read(hourly(f"time,{header}", *(",".join(map(str, row)) for row in rows)))
        assert list(result.kw) == names.split(","), likeness
        np.testing.assert_array_equal(np.array(list(result.kw.values()), dtype=float).T, rows, likeness)
