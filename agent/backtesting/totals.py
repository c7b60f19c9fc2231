"""Totals, peaks and paths as the rows of tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...connectors.domain.forecasts import COLUMNS, PEAK_FIGURES, TOTAL_FIGURES, Forecasts

_QUANTITIES = ("energy_kwh", "peak_kw")


def totals_frame(issues: Sequence[Forecasts], *, with_model: bool) -> pd.DataFrame:
    """Columns `issued`, `meter`, `start`, `end`, `quantity` and COLUMNS, after `model` where several are compared."""
    keys, figures = _windows(issues, with_model)
    values = figures[:, : len(_QUANTITIES) * len(COLUMNS)].reshape(-1, len(COLUMNS)).astype(np.float32)
    frame = keys.loc[keys.index.repeat(len(_QUANTITIES))].reset_index(drop=True)
    quantities = pd.array(_QUANTITIES * len(keys), dtype="str")
    return frame.assign(quantity=quantities, **dict(zip(COLUMNS, values.T, strict=True)))


def peaks_frame(issues: Sequence[Forecasts], *, with_model: bool) -> pd.DataFrame:
    """The keys of `totals_frame`, and `peak_time`, `limit_kw`, `limit_chance`, `month_peak_kw`, `new_peak_chance`."""
    keys, figures = _windows(issues, with_model)
    lead, *rest, limit_kw = figures[:, -1 - len(PEAK_FIGURES) :].T
    peak_time = keys["issued"] + pd.to_timedelta((lead - 1).astype(np.int64) * issues[0].step_s, unit="s")
    columns = {name: values.astype(np.float32) for name, values in zip(PEAK_FIGURES[1:], rest, strict=True)}
    return keys.assign(peak_time=peak_time, limit_kw=limit_kw, **columns)


def paths_frame(forecasts: Forecasts, paths: NDArray[np.float32]) -> pd.DataFrame:
    """Of (meter, path, lead) loads."""
    meter, path, lead = np.indices(paths.shape).reshape(3, -1)
    return pd.DataFrame(
        {
            "meter": pd.array(np.array(forecasts.meters, object)[meter], dtype="str"),
            "path": path + 1,
            "time": pd.to_datetime(forecasts.start_s + lead * forecasts.step_s, unit="s", utc=True),
            "lead": lead + 1,
            "kw": paths.ravel(),
        }
    )


def _windows(issues: Sequence[Forecasts], with_model: bool) -> tuple[pd.DataFrame, NDArray[np.float64]]:
    """For each issue, meter and window: its keys, and TOTAL_FIGURES followed by the limit."""
    models: list[str] = []
    meters: list[str] = []
    times_s, figures = [np.empty((0, 3), np.int64)], [np.empty((0, len(TOTAL_FIGURES) + 1))]
    for issue in issues:
        if issue.totals and (count := len(issue.totals.windows)):
            models += [issue.model] * count * len(issue.meters)
            meters += [meter for meter in issue.meters for _ in range(count)]
            times_s.append(np.tile([(issue.start_s, *one) for one in issue.totals.windows], (len(issue.meters), 1)))
            own = issue.totals.figures.reshape(-1, len(TOTAL_FIGURES))
            figures.append(np.column_stack([own, issue.traits["limit_kw"].repeat(count)]))
    issued, start, end = (pd.to_datetime(column, unit="s", utc=True) for column in np.concatenate(times_s).T)
    keys = pd.DataFrame({"issued": issued, "meter": pd.array(meters, dtype="str"), "start": start, "end": end})
    if with_model:
        keys.insert(0, "model", pd.Series(models, dtype="str"))
    return keys, np.concatenate(figures)
