"""From what the checks see now to alerts that neither open on a blip nor close on a lull."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ...connectors.domain.alerts import Kind
from ...connectors.store.alerts import Case

_HOUR_S = 3600

Cases = Mapping[str, Case]  # of one kind, by subject or else meter


class Sign(NamedTuple):
    """A condition that holds now. A check asks less of one that is already a case, which is hysteresis in level."""

    meter: str
    start_s: int
    text: str
    memo: Mapping[str, float] = {}
    subject: str = ""
    is_new: bool = False  # it ends the case that there is, and begins another


class Patience(NamedTuple):
    """Hysteresis in time: for how long a condition must be seen, and for how long it must then be gone."""

    open_s: int = 0
    close_s: int = 0


# Most checks look back over hours or days themselves.
PATIENCE: dict[Kind, Patience] = {
    "limit": Patience(close_s=_HOUR_S),
    "unusual_load": Patience(),
    "base_load": Patience(),
    "stuck": Patience(close_s=_HOUR_S),
    "silent": Patience(close_s=_HOUR_S),
    "never_heard": Patience(open_s=3 * _HOUR_S),
    "unreadable": Patience(),
    "late": Patience(3 * _HOUR_S, 3 * _HOUR_S),
    "poor_forecast": Patience(24 * _HOUR_S, 6 * _HOUR_S),
    "expert_failing": Patience(open_s=1, close_s=_HOUR_S),
    "output_failing": Patience(30, 10),
    "broker_down": Patience(30, 10),
}


def still(case: Case) -> Sign:
    """It goes on, and there is nothing new to say."""
    return Sign(case.meter, case.start_s, case.text, case.memo, case.subject)


def settle(kind: Kind, cases: Cases, signs: Iterable[Sign], now_s: int) -> tuple[list[Case], list[Case]]:
    """The cases that are new or have changed, and those that have ended."""
    patience, unseen = PATIENCE[kind], dict(cases)
    changed: list[Case] = []
    ended: list[Case] = []
    for sign in signs:
        before = unseen.pop(sign.subject or sign.meter, None)
        if before and sign.is_new:
            ended.append(before)
            before = None
        case = before or Case(sign.meter, kind, sign.subject, min(sign.start_s, now_s), "", {}, now_s)
        case = case._replace(text=sign.text, memo=sign.memo, seen_s=min(case.seen_s, now_s), gone_s=None)
        if case.opened_s is None and now_s - case.seen_s >= patience.open_s:
            case = case._replace(opened_s=now_s)
        if case != before:
            changed.append(case)
    for case in unseen.values():
        gone_s = now_s if case.gone_s is None else min(case.gone_s, now_s)  # a clock may have been set back
        if now_s - gone_s >= patience.close_s:
            ended.append(case)
        elif gone_s != case.gone_s:
            changed.append(case._replace(gone_s=gone_s))
    return changed, ended
