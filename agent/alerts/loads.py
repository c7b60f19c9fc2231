"""The three checks of loads together, so that one cause gives one alert."""

from collections.abc import Iterable, Mapping

from ...connectors.domain.alerts import Kind
from .base_load import base_load
from .hours import Hours, Issued
from .hysteresis import Cases, Sign
from .stuck import stuck
from .unusual_load import Spans, unusual_load

KINDS: tuple[Kind, ...] = ("stuck", "base_load", "unusual_load")


def load_signs(
    blocks: Iterable[Hours], cases: Mapping[Kind, Cases], over: Spans, issued: Issued
) -> dict[Kind, list[Sign]]:
    """What a stuck meter shows is no load, so it gets no other alert on it."""
    signs: dict[Kind, list[Sign]] = {kind: [] for kind in KINDS}
    for hours in blocks:
        signs["stuck"] += (found := list(stuck(hours, cases["stuck"])))
        are_stuck = {sign.meter for sign in found}
        signs["base_load"] += (one for one in base_load(hours, cases["base_load"]) if one.meter not in are_stuck)
        unusual = unusual_load(hours, cases["unusual_load"], over, issued)
        signs["unusual_load"] += (one for one in unusual if one.meter not in are_stuck)
    return signs
