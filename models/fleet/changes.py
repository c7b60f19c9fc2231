"""Noticing a lasting change of level: a vacancy, a return or a new appliance."""

import logging
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..core.state import Arrays, Stateful, flagged
from ..core.window import Window

log = logging.getLogger(__name__)

_DAYS = 28
_NEW_DAYS = 2  # a change takes at least this long to show
_REPORTED_DAYS = 7
_NEVER = -(2**40)


class Changes(Stateful):
    """At each local midnight, river's Page-Hinkley test runs over a meter's daily means since its last change.

    A day is measured against the median day of its type, and clipped, so that one odd day is never a change.
    """

    def new_notes(self, meters: Sequence[str]) -> Arrays:
        return {"slot": np.full(len(meters), _NEVER), "kw": np.zeros(len(meters), np.float32)}

    def learn(self, window: Window) -> None:
        spec = self.spec
        if not window.ends_the_day:
            return
        days = window.raw[:, -_DAYS * spec.day :].unflatten(1, (_DAYS, -1))
        days = days.nanmean(2).masked_fill(days.isnan().sum(2) > spec.day // 4, np.nan)
        rows = flagged(~days[:, -1].isnan())
        if not len(rows):
            return
        noticed = self.notes["slot"][window.rows]
        is_since = np.arange(_DAYS, 0, -1) <= (window.slot - noticed[rows, None]) / spec.day + _NEW_DAYS + 0.5
        closed = window.around.closed[spec.past - _DAYS * spec.day + spec.day // 2 : spec.past : spec.day]
        departures_kw, scores = _departures(np.where(is_since, days.cpu().numpy()[rows], np.nan), closed)
        for index in np.flatnonzero(np.abs(scores[:, -1]) > 1).tolist():
            if _has_changed(scores[index]):
                row, kw = rows[index], np.nanmean(departures_kw[index, -_NEW_DAYS:])
                noticed[row], self.notes["kw"][window.rows][row] = window.slot, kw
                log.info(
                    "the load of %r has %s by %.3g kW", window.meters[row], "risen" if kw > 0 else "fallen", abs(kw)
                )

    def reasons(self, window: Window) -> dict[str, Tensor]:
        is_recent = window.slot - self.notes["slot"][window.rows] < _REPORTED_DAYS * self.spec.day
        return {"change_kw": window.tensor(np.where(is_recent, self.notes["kw"][window.rows], np.nan))}


def _departures(
    days: NDArray[np.float32], closed: NDArray[np.bool_]
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Of (meter, day) means from the usual: in kW, and in usual departures. NaN where too few days are known."""
    usual, is_old = np.empty_like(days), np.arange(_DAYS) < _DAYS - _NEW_DAYS
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for kind in (closed, ~closed):
            old = days[:, kind & is_old]
            usual[:, kind] = np.where((old == old).sum(1) >= 2, np.nanmedian(old, 1), np.nan)[:, None]
        departures = days - usual
        spread = 1.5 * np.nanmedian(np.abs(departures[:, is_old]), 1) + 0.1 * np.nanmean(np.abs(usual), 1)
        return departures, (departures / (spread[:, None] + 1e-9)).clip(-4, 4)


def _has_changed(scores: NDArray[np.float32]) -> bool:
    from river.drift import PageHinkley  # it costs 70 MB, which most days do not need

    detector = PageHinkley(min_instances=5, delta=0.75, threshold=4, alpha=1)
    for score in scores[~np.isnan(scores)].tolist():
        detector.update(score)
    return detector.drift_detected
