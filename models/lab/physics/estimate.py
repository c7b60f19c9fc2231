"""R and C in physical units, and the reasons not to believe them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .balance import Balance, Drivers

_MOST_INFLATION = 30
_MOST_RELATIVE_ERROR = 0.25
_LEAST_SWING_K = 1.0  # between the indoor temperature's 10th and 90th percentile
_LEAST_R2 = 0.3
_LEAST_STEPS = 2  # in a time constant


class Figure(NamedTuple):
    value: float
    standard_error: float


@dataclass(frozen=True)
class Estimate:
    """A figure is None where the fit gives it no positive value."""

    r_k_per_kw: Figure | None
    c_kwh_per_k: Figure | None
    time_constant_h: Figure | None
    warnings: tuple[str, ...]


def estimate(balance: Balance, drivers: Drivers) -> Estimate:
    resistance, capacity, time_constant = (_product(balance, powers) for powers in ((-1, 1), (0, -1), (-1, 0)))
    figures = {"R": resistance, "C": capacity, "the time constant": time_constant}
    warnings = [*_faults_of_the_data(balance, drivers), *_faults_of_the_fit(balance)]
    if vague := [name for name, f in figures.items() if f and f.standard_error > _MOST_RELATIVE_ERROR * f.value]:
        warnings.append(f"the standard error is over {_MOST_RELATIVE_ERROR:.0%} for {', '.join(vague)}")
    if time_constant and time_constant.value < _LEAST_STEPS * drivers.step_h:
        warnings.append(f"the time constant is under {_LEAST_STEPS} slots, too short to be seen at this step")
    return Estimate(resistance, capacity, time_constant, tuple(warnings))


def _product(balance: Balance, powers: tuple[int, int]) -> Figure | None:
    """Of 1/RC and 1/C, raised to these powers. The error is by the delta method."""
    terms = np.flatnonzero(powers)
    bases, exponents = balance.coefficients[terms], np.array(powers)[terms]
    if (bases <= 0).any():
        return None
    value, gradient = float(np.prod(bases**exponents)), exponents / bases
    variance = gradient @ balance.covariance[np.ix_(terms, terms)] @ gradient
    return Figure(value, value * float(np.sqrt(max(variance, 0))))


def _faults_of_the_data(balance: Balance, drivers: Drivers) -> Iterator[str]:
    low, high = np.quantile(drivers.indoor_c[balance.used], [0.1, 0.9])
    if high - low < _LEAST_SWING_K:
        yield (
            f"the indoor temperature mostly stays within {high - low:.1f} K, as when a thermostat holds it: "
            "C shows only when it drifts, so include nights or days with the AC off"
        )
    names = ("the difference between outdoor and indoor temperature", "the heat")
    for name, inflation in zip(names, balance.inflation, strict=False):
        if np.isinf(inflation):
            yield f"{name} never changes, so its effect cannot be seen"
    if (np.isfinite(balance.inflation[:2]) & (balance.inflation[:2] > _MOST_INFLATION)).any():
        yield "heat, temperatures and sun are collinear: they change together, so their effects cannot be told apart"


def _faults_of_the_fit(balance: Balance) -> Iterator[str]:
    exchange, heating = balance.coefficients[:2]
    if exchange < 0:
        yield "wrong sign: the zone seems to cool when it is warmer outdoors"
    if heating < 0:
        yield "wrong sign: heat seems to cool the zone, so check its `ac` and `ac_mode`"
    if (balance.coefficients < -2 * np.sqrt(np.diag(balance.covariance).clip(min=0)))[2:].any():
        yield "wrong sign: the sun seems to cool the zone, as when some cooling has no meter"
    if balance.r2 < _LEAST_R2:
        yield (
            f"the model explains only {balance.r2:.0%} of the changes in temperature: "
            "a source of heat is missing, or the step is too short for the sensor"
        )
