"""Signs of a faulty meter that no single reading shows. They raise a warning and change no load."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ...connectors.domain.grid import DAY_S

Report = Callable[[str, str], None]
_FAINT = 0.01
_DISAGREEMENTS = 8


@dataclass(slots=True)
class Watch:
    usual_kw: float = 0.0
    seen_s: int = 0
    faint_s: int = 0
    same_s: int = 0
    last_kw: float = 0.0
    varies: bool = False
    disagreements: int = 0
    incomplete_slots: int = 0

    def see(self, kw: float, step_s: int, report: Report) -> None:
        """A day near zero, or at one value, is suspect. Half a day is not, or every solar meter would be."""
        same = math.isclose(kw, self.last_kw, rel_tol=1e-9)
        self.varies = self.varies or (self.seen_s > 0 and not same)
        self.last_kw = kw
        faint = abs(kw) < _FAINT * self.usual_kw
        self.faint_s = self.faint_s + step_s if faint else 0
        on_standby = abs(kw) < self.usual_kw / 2  # where an idle device does draw the same for days
        self.same_s = self.same_s + step_s if same and self.varies and not on_standby else 0
        if DAY_S - step_s <= max(self.faint_s, self.same_s) < DAY_S:
            report("dead", f"at {kw:.3g} kW for a day, where {self.usual_kw:.3g} kW is usual: suspect a dead sensor")
        if not faint:
            self.seen_s = min(self.seen_s + step_s, 7 * DAY_S)
            self.usual_kw += (abs(kw) - self.usual_kw) * step_s / self.seen_s

    def compare(self, energy_kw: float, power_kw: float, report: Report) -> None:
        low, high = sorted((abs(energy_kw), abs(power_kw)))
        self.disagreements = self.disagreements + 1 if 0 < 5 * low < high else 0
        if self.disagreements == _DISAGREEMENTS:
            report("mismatch", f"its counter gives {energy_kw:.3g} kW and its power {power_kw:.3g} kW: check the units")

    def incomplete(self, topics: Sequence[str], report: Report) -> None:
        self.incomplete_slots += 1
        warning = f"its load is unknown until a value arrives on {', '.join(dict.fromkeys(topics))}"
        report("incomplete", warning if self.incomplete_slots == 1 else "")

    def snapshot(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}  # `asdict` takes ten times as long
