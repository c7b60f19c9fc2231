"""What an operator tells the agent: events, and inputs such as prices."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from .grid import DAY_S

EventKind = Literal["ignore", "away", "closed"]

LONGEST_EVENT_S = 366 * DAY_S
MOST_EVENTS = 20_000  # that are to come, or ended within the last 30 days
MOST_INPUT_NAMES = 16
MOST_INPUT_SERIES = 20_000  # each name counts once for each meter or group that has its own
MOST_INPUT_POINTS = 20_000  # of one series, from 30 days ago on
MOST_POINTS_IN_ALL = 4_000_000
UNSEEN_INPUTS = ("position_kw",)  # no model sees them


class Event(NamedTuple):
    """It replaces the one of the same meter and id, if any."""

    meter: str  # or a group, and then all of its members too
    id: str
    kind: EventKind | Literal["cancel"]
    start_s: float = 0.0
    end_s: float = 0.0
    baseline_kw: Sequence[float] = ()  # for an `ignore` that has begun: the means that were issued at its first slot


class Input(NamedTuple):
    """One value, which holds until the next. It replaces the one of the same name, owner and time."""

    name: str
    owner: str  # a meter or group, or "" for all
    time_s: float
    value: float  # NaN for unknown


class Told(NamedTuple):
    """An event or input of the past, and when it became known."""

    known_s: float
    item: Event | Input


class Shed(NamedTuple):
    """An `ignore` against its baseline, which covers its first slots: at most a week of them."""

    meter: str
    id: str
    start_s: int  # of the first slot
    step_s: int
    baseline_kw: Sequence[float]
    load_kw: Sequence[float]  # as long, and NaN where unknown
    shed_kwh: float  # over the slots whose load is known
