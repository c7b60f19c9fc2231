"""Putting history among the stored slots."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ....connectors.domain.ids import DEFAULT_SITE, site_of
from ....connectors.store.archive import Grade
from ....connectors.store.folder import Store
from ....connectors.store.imports import Imports
from ...engine.weather import readings_of
from ...past.walk import Past, sensor_means
from ..relearn import WEATHER_BEFORE_S
from .reading import Graded


def merge_loads(store: Store, history: Graded, after_meter: Callable[[], None]) -> dict[str, int]:
    """How many slots have changed, for each meter that has any."""
    times, kw, grades = _on_stored_slots(history, store.recall.times())
    imports = Imports(store.database, store.archive)
    imports.add_times(times[grades.any(1)])
    changed = {}
    for column, meter in enumerate(history.loads.meters):
        rows = np.flatnonzero(grades[:, column])
        if rows.size and (count := imports.add_loads(meter, times[rows, 0], kw[rows, column], grades[rows, column])):
            changed[meter] = count
        after_meter()
    return changed


def merge_conditions(store: Store, past: Past) -> int:
    """Returns how many rows of weather and sensors are new.

    A site's own weather hides that of the site `default`, so a site gets rows of its own only if it has some already.
    """
    loads, own = past.loads, store.recall.weather_sites()
    sites = {site if site in own else DEFAULT_SITE for site in map(site_of, loads.meters)}
    weather = (reading for reading in readings_of(past.weather) if reading.time_s >= loads.start_s - WEATHER_BEFORE_S)
    sensors = (
        (loads.start_s + number * loads.grid.step_s, *row)
        for number, rows in sensor_means(past.sensors, loads).items()
        for row in rows
        if 0 <= number < len(loads.kw)
    )
    at_sites = (reading._replace(site=site) for reading in weather for site in sites)
    imports = Imports(store.database, store.archive)
    return imports.add_weather(at_sites) + imports.add_sensors(sensors)


def _on_stored_slots(
    history: Graded, stored: list[tuple[int, int]]
) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.uint8]]:
    """Rows of start and length, with their loads and grades. Slots stored under an earlier step keep their length."""
    loads, grades, step_s = history.loads, history.grades, history.loads.grid.step_s
    times = np.column_stack([loads.starts_s, np.full(len(grades), step_s)])
    is_free = np.ones(len(grades), bool)
    others = []
    for start_s, length_s in stored:
        first, end = (start_s - loads.start_s) // step_s, -((loads.start_s - start_s - length_s) // step_s)
        if (length_s, end - first) != (step_s, 1) and end > 0:
            is_free[max(first, 0) : end] = False
            if first >= 0 and end <= len(grades):
                best = Grade.MEASURED if (end - first) * step_s == length_s else Grade.SPREAD
                grade = grades[first:end].min(0, initial=best)
                others.append(((start_s, length_s), loads.kw[first:end].mean(0), grade))
    if is_free.all():
        return times, loads.kw, grades
    return (
        np.vstack([times[is_free], *(row[0] for row in others)]),
        np.vstack([loads.kw[is_free], *(row[1] for row in others)]),
        np.vstack([grades[is_free], *(row[2] for row in others)]),
    )
