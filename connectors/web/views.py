"""What the page shows of one meter. The live page and a backtest's report both get it from here."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..domain.forecasts import COLUMNS, LABELS, STATES
from ..domain.grid import DAY_S, STEPS_S
from ..store.reader import Forecast, Slot
from . import day_ahead

WEEK_S = 7 * DAY_S
_CELL_S = min(STEPS_S)
_DRAWN = ("mean", "q05", "q10", "q25", "q75", "q90", "q95")
_MOST_WEIGHTS = 84
_WEIGHT = "weight_"

View = dict[str, Any]
Reasons = Sequence[tuple[int, dict[str, float]]]


@dataclass(frozen=True)
class Week:
    """A meter's seven days before `end_s`."""

    meter: str
    derived: bool
    end_s: int
    step_s: int
    history: Sequence[Slot]
    forecast: Forecast | None  # issued at `end_s`
    days: Sequence[day_ahead.Day]
    reasons: Reasons
    events: Sequence[View] = ()  # each has at least `kind`, `start_s` and `end_s`


def meter_view(week: Week) -> View:
    """For orjson, which writes NaN as null. Times are in epoch seconds."""
    kw, is_estimated = _on_grid(week)
    start_s, leads = week.end_s - WEEK_S, len(week.forecast.kw) if week.forecast else 0
    ahead_kw, issued_s = day_ahead.stitched(week.days, start_s, week.step_s, len(kw) + leads)
    # One silent member makes all of a group's loads estimates, and they are still the best that is known.
    counts = (week.derived | ~is_estimated) & ~_ignored(week)
    return {
        "meter": week.meter,
        "derived": week.derived,
        "end_s": week.end_s,
        "step_s": week.step_s,
        "kw": _short(kw),
        "estimated": np.flatnonzero(is_estimated).tolist(),
        "forecast": _drawn(week.forecast),
        "ahead": {name: _short(column) for name, column in zip(day_ahead.DRAWN, ahead_kw.T, strict=True)},
        "ahead_record": day_ahead.record(kw, counts, ahead_kw[: len(kw)], issued_s[: len(kw)], start_s, week.step_s),
        "events": week.events,
        "reasons": labelled(week.forecast.reasons) if week.forecast else {},
        "acf": _autocorrelation(kw, DAY_S // week.step_s),
        "default_spans": _default_spans(week),
        "weights": _weights(week.reasons),
    }


def labelled(reasons: Mapping[str, float]) -> dict[str, float | str]:
    """With texts in place of indexes."""
    return {name: LABELS[name][int(value)] if name in LABELS else value for name, value in reasons.items()}


def _on_grid(week: Week) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Slots from before a change of step are split or averaged."""
    kw, is_estimated = np.full(WEEK_S // _CELL_S, np.nan), np.zeros(WEEK_S // _CELL_S, bool)
    for slot in week.history:
        first = (slot.start_s - week.end_s + WEEK_S) // _CELL_S
        if slot.kw is not None and slot.quality != "unknown" and first >= 0:
            cells = slice(first, first + slot.step_s // _CELL_S)
            kw[cells], is_estimated[cells] = slot.kw, slot.quality == "estimated"
    shape = (-1, week.step_s // _CELL_S)
    kw = kw.reshape(shape).mean(axis=1)
    return kw, is_estimated.reshape(shape).any(axis=1) & np.isfinite(kw)


def _ignored(week: Week) -> NDArray[np.bool_]:
    starts_s = np.arange(week.end_s - WEEK_S, week.end_s, week.step_s)
    ignored = np.zeros(len(starts_s), bool)
    for event in week.events:
        if event["kind"] == "ignore":
            ignored |= (event["start_s"] < starts_s + week.step_s) & (starts_s < event["end_s"])
    return ignored


def _short(values: NDArray[np.floating[Any]], digits: int = 6) -> list[float]:
    return [float(f"{value:.{digits}g}") for value in values.tolist()]


def _drawn(forecast: Forecast | None) -> View | None:
    if forecast is None:
        return None
    head = {"start_s": forecast.issued_s, "step_s": forecast.step_s, "model": forecast.model}
    return head | {name: _short(forecast.kw[:, COLUMNS.index(name)]) for name in _DRAWN}


def _autocorrelation(kw: NDArray[np.float64], day: int) -> list[float]:
    """At lags from one slot to a day."""
    if np.isfinite(kw).sum() <= day:
        return []
    import torch  # only here, so that asking for /healthz does not load it

    from ...models.core.autocorrelation import autocorrelation

    return _short(autocorrelation(torch.from_numpy(kw)[None], day)[0].numpy(), 3)


def _default_spans(week: Week) -> list[list[int]] | None:
    """From when until when the default state was in force. None for a model that has no states."""
    if not any("state" in reasons for _, reasons in week.reasons):
        return None
    spans: list[list[int]] = []
    for issued_s, reasons in week.reasons:
        if reasons.get("state") == STATES.index("default"):
            if not spans or spans[-1][1] < issued_s:
                spans.append([issued_s, issued_s])
            spans[-1][1] = issued_s + week.step_s
    return spans


def _weights(issues: Reasons) -> View | None:
    """Those of today's experts, at a few of the issue times."""
    names = [name for name in issues[-1][1] if name.startswith(_WEIGHT)] if issues else []
    if not names:
        return None
    recent = list(itertools.takewhile(lambda issue: issue[1].keys() >= set(names), reversed(issues)))
    kept = recent[:: -(-len(recent) // _MOST_WEIGHTS)][::-1]
    return {
        "times_s": [issued_s for issued_s, _ in kept],
        "experts": {name.removeprefix(_WEIGHT): [round(reasons[name], 3) for _, reasons in kept] for name in names},
    }
