"""Each zone's R and C from a history, for `metercast thermal`."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...connectors.domain.errors import InputError
from ...models.core.zones import Zone
from ...models.lab.physics.balance import LEAST_PAIRS, fit_balance
from ...models.lab.physics.drivers import ZoneView
from ...models.lab.physics.estimate import estimate
from ..config.forecasting import Forecasting
from ..engine.specs import spec_of
from ..past.walk import Past
from .training.series import surroundings_of, to_series

Report = dict[str, Any]

_FIGURES = {"r_k_per_kw": ("R", "K/kW"), "c_kwh_per_k": ("C", "kWh/K"), "time_constant_h": ("Time constant", "h")}
_SOURCES = {"count": "counted", "co2": "from CO₂", "presence": "from presence", "design": "by design"}


def fit_zones(past: Past, settings: Forecasting) -> list[Report]:
    """Without zones in the config, each meter or group at the top is one."""
    spec = spec_of(settings, with_trained=False)
    series, meters = to_series(past, settings, spec, len(past.loads.kw), filled=False)
    zones = spec.zones or [Zone(meter) for meter in meters if "/" not in meter]
    ids = [zone.id for zone in zones]
    # The surroundings are the zones' and not the meters', as a zone's id need not have a load.
    series = replace(series, around=surroundings_of(past, settings, ids, series.slots, spec.ahead))
    reports = [_report(ZoneView(series, meters, row, series.slots), zone) for row, zone in enumerate(zones)]
    if not any(report["slots"] for report in reports):
        raise InputError(f"cannot fit the zone {reports[0]['zone']!r}: {reports[0]['warnings'][0]}")
    return reports


def _report(view: ZoneView, zone: Zone) -> Report:
    try:
        drivers = view.of_zone(zone)
    except ValueError as error:
        raise InputError(str(error)) from error
    report: Report = {"zone": zone.id, "identified": False, **dict.fromkeys(_FIGURES)}
    report |= {"slots": 0, "r2": None, "occupants_from": None, "mean_occupants": None}
    if (balance := fit_balance(drivers, view.stop)) is None:
        needs = {"--sensors has no indoor_temperature for it": drivers.indoor_c}
        needs["--weather has no temperature"] = drivers.outdoor_c
        few = f"its loads and both temperatures are known in fewer than {LEAST_PAIRS} pairs of neighbouring slots"
        return report | {"warnings": [next((why for why, values in needs.items() if np.isnan(values).all()), few)]}
    found, people = estimate(balance, drivers), view.occupants(zone)
    report |= {key: figure._asdict() for key in _FIGURES if (figure := getattr(found, key))}
    if people.source:
        report |= {"occupants_from": people.source, "mean_occupants": float(people.count[balance.used].mean())}
    is_identified = not found.warnings and all(report[key] for key in _FIGURES)
    report |= {"identified": is_identified, "slots": len(balance.used), "r2": balance.r2}
    return report | {"warnings": list(found.warnings)}


def as_text(report: Report) -> str:
    rows = {}
    if report["slots"]:
        for key, (title, unit) in _FIGURES.items():
            figure = report[key]
            rows[title] = f"{figure['value']:.4g} ± {figure['standard_error']:.2g} {unit}" if figure else "-"
        source = report["occupants_from"]
        rows["Occupants"] = f"{report['mean_occupants']:.1f} on average, {_SOURCES[source]}" if source else "unknown"
        rows["Fit"] = f"{report['r2']:.0%} of the changes in temperature, over {report['slots']} slots"
    heading = report["zone"] + ("" if report["identified"] else ": the data do not identify R and C")
    lines = [f"{title:<15}{text}" for title, text in rows.items()] + [f"Warning: {why}" for why in report["warnings"]]
    return "\n  ".join([heading, *lines])
