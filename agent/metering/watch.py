"""Signs of a faulty meter that no single reading shows. They raise a warning."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ...connectors.domain.grid import DAY_S
from .faults import SOCKET_KW, alike

Report = Callable[[str, str], None]
_FAINT = 0.01
_DISAGREEMENTS = 8
_SCALED = 3
_TINY_KW, _VAST_KW = 0.02, 300.0  # a counter beyond these, a thousand times off its power, has the wrong unit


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
    agreed_kw: float = 0.0  # the level at which counter and power last agreed
    drift: float = 0.0  # how much further from it the counter has been than the power, since they disagree
    scaled: int = 0  # slots in a row in which that makes it the counter whose scale is wrong
    uses_power: bool = False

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

    def prefers_power(self, counter_kw: float, power_kw: float, max_kw: float, report: Report) -> bool:
        """Where the two differ by a power of ten, one has the wrong scale: that which left the level that both had."""
        low, high = sorted((abs(counter_kw), abs(power_kw)))
        if not 0 < 5 * low < high:
            self.disagreements, self.drift, self.scaled, self.uses_power = 0, 0.0, 0, self.uses_power and not low
            if alike(counter_kw, power_kw, 1.25):
                self.agreed_kw += (counter_kw - self.agreed_kw) / (8 if self.agreed_kw else 1)
            return False
        self.disagreements += 1
        exponent = math.log10(high) - math.log10(low)
        before = self.uses_power
        is_scale = abs(exponent - round(exponent)) < (0.2 if before else 0.1)
        if self.agreed_kw:
            self.drift += abs(math.log(abs(counter_kw)) - math.log(self.agreed_kw))
            self.drift -= abs(math.log(abs(power_kw)) - math.log(self.agreed_kw))
            self.scaled = self.scaled + 1 if is_scale and self.drift > 0 else 0
            may_be_burst = abs(counter_kw) < SOCKET_KW and self.scaled < _SCALED
            self.uses_power = self.scaled > 0 and (before or not may_be_burst)
        elif is_scale and round(exponent) == 3 and not before:
            is_vast = abs(counter_kw) == high > _VAST_KW and max_kw == math.inf
            self.uses_power = is_vast or abs(counter_kw) == low < _TINY_KW
        if self.disagreements == _DISAGREEMENTS or self.uses_power > before:
            used = "power" if self.uses_power else "counter"
            advice = "check the units" + (", and set max_kw if the counter is right" if counter_kw > _VAST_KW else "")
            report(
                "mismatch",
                f"its counter gives {counter_kw:.3g} kW and its power {power_kw:.3g} kW, "
                f"so the {used} is used: {advice}",
            )
        return self.uses_power

    def incomplete(self, topics: Sequence[str], report: Report) -> None:
        self.incomplete_slots += 1
        warning = f"its load is unknown until a value arrives on {', '.join(dict.fromkeys(topics))}"
        report("incomplete", warning if self.incomplete_slots == 1 else "")

    def snapshot(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}  # `asdict` takes ten times as long
