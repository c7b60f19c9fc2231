from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from rooms import C_KWH_PER_K, COP, R_K_PER_KW, office

from metercast.models.core.zones import Zone
from metercast.models.lab.physics.balance import Drivers, fit_balance
from metercast.models.lab.physics.estimate import estimate
from metercast.models.lab.physics.gains import ac_heat_per_kw


def drivers_of(room, step_h=1):
    heat = 0.88 * room.plugs + 0.6 * room.lights + 0.075 * room.occupancy - COP * room.ac
    columns = (column.to_numpy() for column in (room.indoor_temperature, room.temperature, heat))
    return Drivers(step_h, *columns, {"solar": room.solar.to_numpy()})


def fitted(drivers):
    return estimate(fit_balance(drivers, len(drivers.heat_kw)), drivers)


@pytest.mark.parametrize(("step", "step_h"), [("5min", 1 / 12), ("15min", 0.25), ("1h", 1)])
def test_the_fit_recovers_a_simulated_building_at_any_step(step, step_h):
    found = fitted(drivers_of(office(step), step_h))
    assert found.r_k_per_kw.value == pytest.approx(R_K_PER_KW, rel=0.03)
    assert found.c_kwh_per_k.value == pytest.approx(C_KWH_PER_K, rel=0.03)
    assert found.time_constant_h.value == pytest.approx(R_K_PER_KW * C_KWH_PER_K, rel=0.03)
    assert found.warnings == ()


def test_no_pair_of_slots_spans_a_gap():
    room = office()
    room[np.arange(len(room)) % 24 >= 14] = np.nan
    balance = fit_balance(drivers_of(room), len(room))
    assert len(balance.used) == 14 * 13
    assert 1 / balance.coefficients[1] == pytest.approx(C_KWH_PER_K, rel=0.03)
    room[::2] = np.nan
    assert fit_balance(drivers_of(room), len(room)) is None


def test_the_standard_errors_are_those_of_newey_and_west():
    drivers = drivers_of(office())
    warming, terms = drivers.equations()
    reference = sm.OLS(warming[1:], sm.add_constant(terms[1:])).fit(cov_type="HAC", cov_kwds={"maxlags": 11})
    (a, b), covariance = reference.params[1:3], reference.cov_params()[1:3, 1:3]
    found, gradient = fitted(drivers), np.array([-b / a**2, 1 / a])
    assert found.r_k_per_kw == pytest.approx((b / a, np.sqrt(gradient @ covariance @ gradient)), rel=1e-4)
    assert found.c_kwh_per_k == pytest.approx((1 / b, reference.bse[2] / b**2), rel=1e-4)


def test_a_thermostat_is_named():
    assert "thermostat" in fitted(drivers_of(office(thermostat=True)[24:])).warnings[0]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda d: {"heat_kw": 2 * (d.indoor_c - d.outdoor_c)}, "collinear"),
        (lambda d: {"heat_kw": 0 * d.heat_kw + 0.3}, "the heat never changes"),
        (lambda d: {"heat_kw": -d.heat_kw}, "heat seems to cool"),
        (lambda d: {"outdoor_c": 2 * d.indoor_c - d.outdoor_c}, "cool when it is warmer outdoors"),
        (lambda d: {"further": {"solar": -d.further["solar"]}}, "the sun seems to cool"),
        (lambda d: {"indoor_c": d.indoor_c + np.random.default_rng(0).normal(0, 1, 336)}, "explains only"),
        (lambda d: {"heat_kw": d.heat_kw + np.random.default_rng(0).normal(0, 10, 336)}, "standard error is over"),
    ],
)
def test_data_that_cannot_identify_the_model_get_a_warning(spoil, words):
    drivers = drivers_of(office())
    assert words in " ".join(fitted(replace(drivers, **spoil(drivers))).warnings)


def test_the_ac_heats_after_a_cold_day_and_cools_after_a_warm_one_unless_told():
    outdoor_c = np.r_[[10.0] * 23, 20, [25.0] * 24]
    assert ac_heat_per_kw(Zone("a", cop=3), outdoor_c, 24)[[23, 47]].tolist() == [3, -3]
    assert set(ac_heat_per_kw(Zone("a", ac_mode="heating"), outdoor_c, 24)) == {4}
