"""The events that an engine has been told, and which series and slots each concerns."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...connectors.domain.grid import DAY_S, Grid
from ...connectors.domain.ids import groups_of
from ...connectors.domain.told import MOST_EVENTS, Event
from ...models.core.window import ByMeter

VEILING = ("ignore", "away")  # the kinds whose loads no model sees

Key = tuple[str, str]  # meter and id
Rows = NDArray[np.int64]


@dataclass
class Span:
    """An event on slots. It has every slot that it touches."""

    meter: str
    id: str
    kind: str
    start_s: float
    end_s: float
    baseline_kw: list[float] = field(default_factory=list)
    load_kw: list[float] = field(default_factory=list)  # as last reported

    def slots(self, grid: Grid) -> range:
        return range(
            math.floor((self.start_s - grid.phase_s) / grid.step_s),
            math.ceil((self.end_s - grid.phase_s) / grid.step_s),
        )

    def days(self, grid: Grid) -> range:
        """The local days whose noon it holds, or else the one of its middle."""
        start_s, end_s = (time_s + grid.offset_s(time_s) for time_s in (self.start_s, self.end_s))
        days, middle = (
            range(math.ceil(start_s / DAY_S - 0.5), math.ceil(end_s / DAY_S - 0.5)),
            (start_s + end_s) // (2 * DAY_S),
        )
        return days or range(int(middle), int(middle) + 1)


class Events:
    def __init__(self, grid: Grid, past: int) -> None:
        self.spans: dict[Key, Span] = {}
        self._before: dict[Key, Span | None] = {}  # what has changed since the last slot was then
        self._grid, self._past = grid, past
        self.portfolios: Mapping[str, Iterable[str]] = {}  # their members
        self._rows: tuple[Sequence[str], dict[str, Rows]] | None = None

    def __bool__(self) -> bool:
        return bool(self.spans or self._before)

    def tell(self, event: Event) -> str | None:
        key, old = event[:2], self.spans.get(event[:2])
        if event.kind == "cancel":
            self.spans.pop(key, None)
        elif old and (old.kind, old.start_s, old.end_s) == event[2:5]:
            return None
        elif not old and len(self.spans) >= MOST_EVENTS:
            return "too_many_events"
        else:
            span = self.spans[key] = Span(*event[:5])
            is_same_start = old and old.kind == span.kind and old.slots(self._grid)[:1] == span.slots(self._grid)[:1]
            baseline_kw = old.baseline_kw if old and is_same_start and old.baseline_kw else event.baseline_kw
            span.baseline_kw = list(baseline_kw[: len(span.slots(self._grid))]) if span.kind == "ignore" else []
        if old or key in self.spans:
            self._before.setdefault(key, old)
        return None

    def agree(self, other: "Events") -> None:
        """Take the baselines of the events that both have, whose meters have learned there with them in place."""
        for key, span in other.spans.items():
            own = self.spans.get(key)
            if own and (own.kind, own.start_s, own.end_s) == (span.kind, span.start_s, span.end_s):
                self.spans[key] = span if span.baseline_kw else own
                self._before.pop(key, None)

    def take_changes(self, slot: int) -> tuple[list[Span], list[Span]]:
        """All as they were at the last call, and the old and new forms of those that have changed. Old ones go."""
        before, self._before = self._before, {}
        then = [span for span in (self.spans | before).values() if span]
        changed = [span for key, old in before.items() for span in (old, self.spans.get(key)) if span]
        oldest_s = (slot - self._past) * self._grid.step_s
        self.spans = {key: span for key, span in self.spans.items() if span.end_s > oldest_s - DAY_S}
        return then, changed

    def rows_of(self, meter: str, meters: Sequence[str]) -> Rows:
        """Those of a meter, group or portfolio, and of all below it."""
        if self._rows is None or self._rows[0] is not meters:
            below: dict[str, list[int]] = {}
            for row, name in enumerate(meters):
                for owner in (*groups_of(name), name):
                    below.setdefault(owner, []).append(row)
            self._rows = meters, {owner: np.array(rows) for owner, rows in below.items()}
        owners = (meter, *self.portfolios.get(meter, ()))
        return np.concatenate([self._rows[1].get(owner, np.empty(0, np.int64)) for owner in owners])

    def mask(self, spans: Iterable[Span], meters: Sequence[str], first: int, count: int) -> NDArray[np.bool_] | None:
        """(series, slot), or None if they cover none of these slots."""
        mask = None
        for span in spans:
            slots = span.slots(self._grid)
            if slots.start < first + count and slots.stop > first and len(rows := self.rows_of(span.meter, meters)):
                mask = np.zeros((len(meters), count), bool) if mask is None else mask
                mask[rows, max(slots.start - first, 0) : slots.stop - first] = True
        return mask

    def of_kind(self, *kinds: str) -> Iterator[Span]:
        return (span for span in self.spans.values() if span.kind in kinds)

    def days_off(self, meters: Sequence[str], awake: int, local_day: NDArray[np.int64]) -> ByMeter | None:
        """Which of these slots are on a day that is `closed` for a series. Those with the same days share a row."""
        first, last = int(local_day.min()), int(local_day.max())
        closed = np.zeros((len(meters) + 1, last + 1 - first), bool)  # one more, so that the first pattern is no day
        for span in self.of_kind("closed"):
            days = span.days(self._grid)
            closed[self.rows_of(span.meter, meters), max(days.start - first, 0) : max(days.stop - first, 0)] = True
        if not closed.any():
            return None
        patterns, row = np.unique(closed, axis=0, return_inverse=True)
        return ByMeter(patterns[:, local_day - first], row[:awake])

    def items(self) -> Iterator[Event]:
        return (Event(*tuple(asdict(span).values())[:6]) for span in self.spans.values())

    def move(self, new_owner: Callable[[str], str | None]) -> None:
        """Give each event to another meter, or with None drop it."""
        for table in (self.spans, self._before):
            moved = [(new_owner(meter), id_, table.pop((meter, id_))) for meter, id_ in list(table)]
            for meter, id_, span in moved:
                if meter is not None:
                    table[meter, id_] = span and replace(span, meter=meter)  # type: ignore[assignment]

    def save(self) -> dict[str, Any]:
        before = [[*key, span and asdict(span)] for key, span in self._before.items()]
        return {"spans": [asdict(span) for span in self.spans.values()], "before": before}

    def load(self, saved: dict[str, Any], *, same_slots: bool) -> None:
        """A baseline is of no use on other slots."""
        spans = (Span(**span | ({} if same_slots else {"baseline_kw": [], "load_kw": []})) for span in saved["spans"])
        self.spans = {(span.meter, span.id): span for span in spans}
        self._before = {(meter, id_): span and Span(**span) for meter, id_, span in saved["before"]}
