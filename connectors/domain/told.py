"""What an operator tells the agent: events, and inputs such as prices."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, cast, get_args

from .errors import InputError
from .grid import DAY_S, iso

EventKind = Literal["ignore", "away", "closed"]

LONGEST_EVENT_S = 366 * DAY_S
MOST_EVENTS = 20_000  # that are to come, or ended within the last 30 days
MOST_INPUT_NAMES = 16
MOST_INPUT_SERIES = 20_000  # each name counts once for each meter or group that has its own
MOST_INPUT_POINTS = 20_000  # of one series, from up to 44 days ago on
MOST_POINTS_IN_ALL = 4_000_000
LONGEST_ID = 100
LONGEST_INPUT_NAME = 40
LARGEST_INPUT = 1e15  # its square still fits a float32
PRICES = ("price", "shortage_price", "surplus_price")  # inputs that override the constants of the bids
POSITION = "position_kw"  # the input that says what was cleared
UNSEEN_INPUTS = (POSITION,)  # no model sees them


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


def checked_event(meter: str, id_: str | None, kind: str, start_s: float, end_s: float) -> Event:
    """Without an id, it is named by its kind and start, so that telling it twice makes one event."""
    if kind not in get_args(EventKind):
        raise InputError(f"the kind {kind[:40]!r} is not one of {', '.join(get_args(EventKind))}")
    if end_s <= start_s:
        raise InputError(f"the end, {iso(end_s)}, is not after the start, {iso(start_s)}")
    if end_s - start_s > LONGEST_EVENT_S:
        raise InputError(f"an event may last {LONGEST_EVENT_S // DAY_S} days, not from {iso(start_s)} to {iso(end_s)}")
    id_ = check_event_id(id_ or f"{kind}-{iso(start_s)}")
    return Event(meter, id_, cast(EventKind, kind), float(start_s), float(end_s))


def check_event_id(id_: str) -> str:
    if not (0 < len(id_) <= LONGEST_ID and id_.isprintable()):
        raise InputError(f"an event's id is 1 to {LONGEST_ID} printable characters, not {id_[:LONGEST_ID]!r}")
    return id_


def check_input_name(name: str) -> str:
    if len(name) > LONGEST_INPUT_NAME or name != name.strip() or not re.fullmatch(r"[\w. -]+", name):
        raise InputError(
            f"{name[:60]!r} cannot name an input: use at most {LONGEST_INPUT_NAME} letters, digits, '_', '-', '.' "
            "and inner spaces"
        )
    return name
