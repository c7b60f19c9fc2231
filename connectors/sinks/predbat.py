"""A forecast as Predbat reads it: kWh counted up from the local midnight."""

from datetime import UTC, datetime, time
from zoneinfo import ZoneInfo

import numpy as np

from ..store.reader import Forecast, Reader

_FINEST_S = 900
_MOST_POINTS = 360  # they stay below the 16 KB of attributes that Home Assistant records
_NEAR_S, _COARSE_S = 48 * 3600, 2 * 3600  # where there would be more, those after the first span are the second apart


def cumulative_kwh(reader: Reader, meter: str, forecast: Forecast) -> dict[str, float]:
    """The day's loads so far, then the forecast's means. Export counts as 0, and a gap as the forecast's average."""
    zone, step_s = ZoneInfo(reader.timezone() or "UTC"), forecast.step_s
    midnight = datetime.combine(datetime.fromtimestamp(forecast.issued_s, zone).date(), time(), zone)
    start_s = forecast.issued_s - (forecast.issued_s - int(midnight.timestamp())) // step_s * step_s
    ahead_kw = forecast.kw[:, 0].clip(min=0)
    past_kw = np.full((forecast.issued_s - start_s) // step_s, ahead_kw.mean())
    for slot in reader.history(meter, start_s, forecast.issued_s):
        if slot.kw is not None and slot.quality != "unknown" and slot.step_s == step_s:
            past_kw[(slot.start_s - start_s) // step_s] = max(slot.kw, 0)
    kwh = np.concatenate([[0], past_kw, ahead_kw]).cumsum() * step_s / 3600
    points = range(0, len(kwh), max(1, _FINEST_S // step_s))
    near = len(kwh) if len(points) < _MOST_POINTS else len(past_kw) + _NEAR_S // step_s
    kept = sorted({*(n for n in points if n <= near or n * step_s % _COARSE_S == 0), len(kwh) - 1})
    return {datetime.fromtimestamp(start_s + n * step_s, UTC).isoformat(): round(float(kwh[n]), 4) for n in kept}
