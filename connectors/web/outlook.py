"""Today and tomorrow of one meter. The figures are those of the API's `totals` and `forecast`."""

import math
from datetime import datetime

from ..domain.forecasts import COLUMNS
from ..domain.grid import Grid
from ..domain.totals import bodies_of, with_totals
from ..store.reader import Forecast, Reader
from .views import View

_LOW, _HIGH = COLUMNS.index("q10"), COLUMNS.index("q90")


def outlook(state: Reader, meter: str, forecast: Forecast | None) -> View:
    """A day that the horizon cuts short is given as far as it goes. Without a current forecast there is none."""
    if forecast is None:
        return {"meter": meter, "days": [], "limit_kw": None}
    grid, fleet = Grid(forecast.step_s, state.timezone() or "UTC"), forecast.as_fleet(meter)
    now_s, reach_s = forecast.issued_s, forecast.issued_s + len(forecast.kw) * forecast.step_s
    (body,) = bodies_of(with_totals(fleet, grid))
    (dawn_s, midnight_s), whole = grid.day_of(now_s), iter(body["windows"])
    days = []
    for start_s, end_s in ((now_s, midnight_s), grid.day_of(midnight_s)):
        if start_s >= reach_s:
            break
        window = next(whole, None) or next(bodies_of(with_totals(fleet, grid, start_s, reach_s)))["windows"][0]
        times = {"start_s": start_s, "end_s": min(end_s, reach_s), "is_whole": end_s <= reach_s}
        peak_s = datetime.fromisoformat(window["peak_time"]).timestamp()
        days.append(window | times | {"peak_s": peak_s, "export": _export(forecast, start_s, end_s)})
    known = [slot for slot in state.history(meter, dawn_s, now_s) if slot.kw is not None and slot.quality != "unknown"]
    so_far = {
        "kwh": math.fsum((slot.kw or 0) * slot.step_s / 3600 for slot in known),
        "missing_s": now_s - dawn_s - sum(slot.step_s for slot in known),
    }
    return {"meter": meter, "days": days, "limit_kw": body["limit_kw"], "so_far": so_far if known else None}


def _export(forecast: Forecast, start_s: int, end_s: int) -> View | None:
    """The slot in which the most is expected to go out, if any is."""
    first, last = ((time_s - forecast.issued_s) // forecast.step_s for time_s in (start_s, end_s))
    lead = first + int(forecast.kw[first:last, 0].argmin())
    mean, low, high = (-float(forecast.kw[lead, column]) for column in (0, _HIGH, _LOW))
    time_s = forecast.issued_s + lead * forecast.step_s
    return {"mean": mean, "q10": low, "q90": high, "time_s": time_s} if mean > 0 else None
