"""Meters whose loads do not come, or come later than they used to."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from statistics import median_high
from typing import NamedTuple

from ...connectors.domain.errors import listed
from ...connectors.domain.grid import DAY_S, Grid
from ...connectors.store.reader import SILENT_AFTER_S
from .hysteresis import Cases, Sign, still
from .together import together
from .words import duration, local

_QUIET_S = 3600  # later than usual by this, a meter counts with others that are already silent
_LATER_S, _LATER_SHARE = 2 * 3600, 0.5  # than usual, by both
_PROMPT_FOR_S = 12 * 3600  # before it is known to be prompt
_NEW_HABIT_S = 7 * DAY_S


class Heard(NamedTuple):
    meter: str
    last_slot_s: int
    usual_delay_s: int  # it follows a change within two deliveries
    last_delay_s: int


def silent(
    heard: Sequence[Heard], cases: Cases, grid: Grid, now_s: int, deaf: tuple[int, int] = (0, 0)
) -> Iterator[Sign]:
    """`deaf` is the last time in which the agent could not hear them, which does not count."""
    overdue_s, by_name = {}, {one.meter: one for one in heard}
    for one in heard:
        if (due_s := one.last_slot_s + one.usual_delay_s) < now_s - _QUIET_S:
            late_s = now_s - due_s - max(0, min(now_s, deaf[1]) - max(due_s + grid.step_s, deaf[0]))
            if late_s > _QUIET_S:
                overdue_s[one.meter] = late_s
    alone = {meter for meter in overdue_s if meter in cases and not cases[meter].memo}
    yield from (still(cases[meter]) for meter in sorted(alone))
    waiting = {meter: late_s for meter, late_s in overdue_s.items() if meter not in alone}
    for group, meters in together(waiting, by_name.keys() - alone, [name for name in cases if cases[name].memo]):
        is_due = median_high(waiting.pop(meter) for meter in meters) > SILENT_AFTER_S
        if group not in alone and (group in cases or is_due):
            start_s = median_high(by_name[meter].last_slot_s for meter in meters) + grid.step_s
            since = local(grid, cases[group].start_s if group in cases else start_s)
            text = f"{len(meters):,} meters have given no load since about {since}: {listed(sorted(meters))}."
            yield Sign(group, start_s, text, {"meters": len(meters)})
            alone.add(group)
    for meter, late_s in waiting.items():
        if late_s > SILENT_AFTER_S and meter not in alone:
            _, last_slot_s, delay_s, _ = by_name[meter]
            habit = f", though its loads usually come within {duration(delay_s)}" * (delay_s >= 3600)
            start_s = last_slot_s + grid.step_s
            text = f"It has given no load since {local(grid, start_s)}{habit}."
            yield Sign(meter, start_s, text, is_new=meter in cases)


def never_heard(
    missing: Collection[str], expected: Collection[str], refused: Collection[str], cases: Cases, now_s: int
) -> Iterator[Sign]:
    """`refused` are those from which messages have come that were of no use."""
    left = set(missing)
    for group, meters in together(missing, expected, [name for name in cases if cases[name].memo]):
        left -= {*meters, group}
        text = f"{len(meters):,} meters are in the config, but have never given a load: {listed(sorted(meters))}."
        yield Sign(group, now_s, text, {"meters": len(meters)})
    for meter in sorted(left):
        also = " Messages have come from it, but gave no usable reading." * (meter in refused)
        yield Sign(meter, now_s, f"It is in the config, but has never given a load.{also}")


def late(
    heard: Sequence[Heard], before: Mapping[str, int], cases: Cases, watched_s: Callable[[str], int], now_s: int
) -> tuple[list[Sign], dict[str, int]]:
    """Also gives the delay that each meter is held to, unless it is prompt. `watched_s` is since when one is live."""
    signs, habits = [], {}
    for meter, _, usual_s, last_s in heard:
        if not usual_s and not last_s:
            continue
        if (habit_s := before.get(meter)) is None:
            is_known = watched_s(meter) <= now_s - last_s - _PROMPT_FOR_S
            habit_s = usual_s if is_known else max(usual_s, last_s)
        case = cases.get(meter)
        if case and now_s - case.start_s >= _NEW_HABIT_S:
            habit_s = max(habit_s, usual_s)
        habits[meter] = habit_s
        if usual_s - habit_s >= max(_LATER_S, _LATER_SHARE * habit_s) / (2 if case else 1):
            was = f"{duration(habit_s)} was usual" if habit_s else "they used to come at once"
            signs.append(Sign(meter, now_s - usual_s, f"Its loads come up to {duration(usual_s)} late, where {was}."))
    return signs, habits
