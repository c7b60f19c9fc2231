"""Which inputs and which network suit the data at hand: Zhang et al. 2024, §4.3."""

from dataclasses import dataclass
from typing import Literal

_MANY_FACTORS = 3  # in the paper's Table 2, the simple buildings have two that pass the screening


@dataclass(frozen=True)
class Evidence:
    has_weather: bool
    has_sockets: bool  # meters of the sockets, apart from that of the whole load
    has_co2: bool
    follows_co2: bool  # whether the sockets' use got a curve
    factors: tuple[str, ...]  # the measurements that correlate with the load


@dataclass(frozen=True)
class Advice:
    inputs: Literal["conventional", "novel"]
    reason: str
    model: str = "bilstm"  # §4.2: most of the gain of a search, at a fraction of its time


def advise(evidence: Evidence) -> Advice:
    if not evidence.has_sockets:
        return Advice("conventional", "no sockets are metered below it or named in a zone, to give their time in use")
    if not evidence.has_co2:
        return Advice("conventional", "there is no CO₂ reading, on which the novel inputs rest")
    if not evidence.follows_co2:
        return Advice("conventional", "the use of the sockets does not follow CO₂, on which the novel inputs rest")
    if not evidence.has_weather:
        return Advice("novel", "there is no weather, which the conventional inputs need")
    factors = ", ".join(evidence.factors) or "none"
    if len(evidence.factors) >= _MANY_FACTORS:
        return Advice(
            "novel", f"many factors drive the load ({factors}): both sets do about as well, and this is quicker"
        )
    return Advice("conventional", f"few factors drive the load ({factors}), and then these inputs are more accurate")
