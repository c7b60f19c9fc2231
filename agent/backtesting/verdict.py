"""What a backtest's scores come to: which model is best, by how much, and where it fails."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...connectors.domain.grid import DAY_S
from ..config.section import format_duration
from .printing import figure
from .scores import summarise

NAIVE = "repeating the last load (persistence)"
_ENOUGH_S = 7 * DAY_S  # of scored slots: less misses some days of the week
_FAIR_COVERAGE = (70, 90)
_TIE = 0.5  # points of gain

Row = Mapping[Any, Any]


class Verdict:
    """Models are ranked by the median meter's gain over all leads, or where there is no gain by its RMSE."""

    def __init__(self, scores: pd.DataFrame, step_s: int, horizon_s: int) -> None:
        self._step_s = step_s
        self.leads = "all" if (scores["leads"] == "all").any() else "next"
        self.reach = f"up to {format_duration(horizon_s)} ahead" if self.leads == "all" else "one slot ahead"
        self._summary = summarise(scores)
        self.models = self._ranked(self.leads)
        self.best = self.models[0]
        own = scores[(scores["model"] == self.best) & ~scores["derived"]].set_index("meter")
        self.slots: pd.Series[int] = own.loc[own["leads"] == "next", "count"]  # by meter
        self.meters = own[(own["leads"] == self.leads) & (own["count"] > 0)].sort_values("gain")  # the worst first

    def _ranked(self, leads: str) -> list[str]:
        rows = self._summary[self._summary.index.get_level_values("leads") == leads].droplevel("leads")
        return [str(name) for name in rows.sort_values(["gain", "rmse"], ascending=[False, True], kind="stable").index]

    def _of(self, model: str, measure: str, leads: str | None = None) -> float:
        return float(self._summary[measure][model, leads or self.leads])

    def sentences(self) -> list[str]:
        """The first is the verdict itself."""
        if self.meters.empty:
            return ["No slot could be scored, so there is no verdict."]
        best, gain = self.best, self._of(self.best, "gain")
        whose = f", for the median of {len(self.meters):,} meters" if len(self.meters) > 1 else ""
        error = f"{self.reach}, its error (RMSE) is {_against(gain)} that of {NAIVE}{whose}"
        if self.slots.max() * self._step_s < DAY_S:
            return [f"Too little was scored for a verdict: {_slots(int(self.slots.max()))}, which is under a day."]
        if len(self.models) == 1:
            lead = f"{best} is the only model that was run: {error}."
        elif best == "persistence":
            lead = f"No model beats {NAIVE}, {self.reach}{whose}."
        else:
            lead = f"{best} is the best of {len(self.models)} models: {error}."
        return [lead, *self._rivals(), *self._failures()]

    def _rivals(self) -> list[str]:
        lines = []
        if len(self.models) > 1:
            second = self.models[1]
            gain, gap = self._of(second, "gain"), self._of(self.best, "gain") - self._of(second, "gain")
            if math.isfinite(gap):
                margin = "which is as good as a tie" if gap < _TIE else f"which is {gap:.1f} points behind"
                lines.append(f"Next comes {second}, with a gain of {figure('gain', gain)}%, {margin}.")
        if self.leads == "all":
            first, own = self._ranked("next")[0], _against(self._of(self.best, "gain", "next"))
            other = f" There {first} does best, with a gain of {figure('gain', self._of(first, 'gain', 'next'))}%."
            is_beaten = self._of(first, "gain", "next") > self._of(self.best, "gain", "next")
            lines.append(f"One slot ahead, the error of {self.best} is {own} that of persistence.{other * is_beaten}")
        return lines

    def _failures(self) -> list[str]:
        lines, losers = [], int((self.meters["gain"] < 0).sum())
        if len(self.meters) > 1 and self.best != "persistence":
            how = (
                f"is worse than persistence for {losers:,} of the"
                if losers
                else "is no worse than persistence for any of the"
            )
            lines.append(f"{self.best} {how} {len(self.meters):,} meters, {self.reach}.")
        coverage = self._of(self.best, "coverage")
        judgement = "too narrow" if coverage < _FAIR_COVERAGE[0] else "too wide" if coverage > _FAIR_COVERAGE[1] else ""
        held = f"Its 80% range held {figure('coverage', coverage)}% of the loads, {self.reach}"
        return [*lines, f"{held}, so it is {judgement}." if judgement else f"{held}."]

    def warnings(self) -> list[str]:
        lines, scored = [], self.slots[self.slots > 0]
        if len(scored) and scored.median() * self._step_s < _ENOUGH_S:
            whose = " for the median meter" * (len(scored) > 1)
            lines.append(
                f"Little was scored: {_slots(round(scored.median()))} of {format_duration(self._step_s)}{whose}. "
                "Under a week, the scores may be chance. Give a longer history, or a shorter --warmup."
            )
        if unscored := len(self.slots) - len(scored):
            lines.append(f"Not scored at all, for want of measured slots: {unscored:,} of {len(self.slots):,} meters.")
        return lines


def reason(row: Row, scored: int, kw: NDArray[np.float64], step_s: int) -> str:
    """Why a meter may have scored as it did. `kw` is its measured load after the warm-up."""
    known, found = kw[np.isfinite(kw)], []
    if scored * step_s < DAY_S or len(known) < 2:
        return f"Only {_slots(scored)} could be scored."
    if (missing := 1 - len(known) / len(kw)) > 0.2:
        found.append(f"{missing:.0%} of its slots were not measured.")
    if (still := float(np.mean(np.diff(known) == 0))) > 0.5:
        found.append(f"Its load stands still in {still:.0%} of the slots, which suits persistence.")
    before, after = (float(half.mean()) for half in np.array_split(known, 2))
    if abs(after - before) > 0.4 * max(abs(before), abs(after)):
        found.append(f"Its mean went from {before:.3g} kW in the first half to {after:.3g} kW in the second.")
    squares = (known - known.mean()) ** 2
    if len(known) >= 100 and np.sort(squares)[-len(known) // 100 :].sum() > 0.5 * squares.sum():
        found.append("A few spikes make most of its variation.")
    if not found and row["r2"] < 0.2:
        found.append("Its load has little pattern: the forecast explains under a fifth of its variation.")
    if row["coverage"] < _FAIR_COVERAGE[0]:
        found.append(f"Its 80% range held only {row['coverage']:.0f}% of the loads.")
    return " ".join(found) or "Nothing in its data stands out."


def _against(gain: float) -> str:
    if math.isnan(gain):
        return "not to be compared with"
    text = figure("gain", abs(gain))
    return "the same as" if not float(text) else f"{text}% {'below' if gain > 0 else 'above'}"


def _slots(count: int) -> str:
    return f"{count:,} slot{'s' * (count != 1)}"
