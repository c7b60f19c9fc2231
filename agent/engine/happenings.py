"""What events do to an engine's step: veil loads before the models learn, and amend the forecasts afterwards."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ...connectors.domain.grid import Grid
from ...connectors.domain.told import Shed
from ...models.core.window import Surroundings
from ...models.fleet.fleet import Fleet
from .events import VEILING, Events, Span
from .groups import Groups
from .hindsight import learn_again
from .vacancy import vacant_kw

_BASELINE_DAYS = 7


class Happenings:
    def __init__(self, events: Events, fleet: Fleet, groups: Groups, grid: Grid) -> None:
        self._events, self._fleet, self._groups, self._grid, self._spec = events, fleet, groups, grid, fleet.spec
        self._changed: list[Span] = []

    @property
    def _newest(self) -> int:
        return self._fleet.history.slot or 0

    def veil(self) -> list[int]:
        """Hide the loads that events cover. Gives the slots in which that has changed, whose sums are out of date."""
        history, spec = self._fleet.history, self._spec
        then, self._changed = self._events.take_changes(self._newest)
        before = history.veil = self._veil_of(self._events.spans.values())
        if self._changed:
            before = self._veil_of(then)
        self._fleet.spare_retractions(before)
        if before is history.veil:
            return []
        old, new = (
            np.zeros((len(self._fleet.meters), spec.past), bool) if one is None else one
            for one in (before, history.veil)
        )
        history.change_veil(old, new)
        return [self._newest + 1 - spec.past + column for column in np.flatnonzero((old != new).any(0)).tolist()]

    def learn_again(self, around: Surroundings) -> None:
        """For the series that an event has reached back on, and their groups."""
        newest, fleet = self._newest, self._fleet
        reaching = [span for span in self._changed if self._reaches_back(span)]
        # One that was told just after a closing has missed its forecast, though its change may have been taken since.
        reaching += [span for span in self._events.of_kind("ignore") if newest in self._unforecast(span)[:1]]
        rows = [self._events.rows_of(span.meter, fleet.meters) for span in reaching]
        self._changed = []
        if rows and len(affected := self._groups.with_their_groups(np.concatenate(rows))):
            wanted = [(span.meter, first) for span in reaching for first in self._unforecast(span)[:: self._spec.leads]]
            issued = learn_again(fleet, affected, around, wanted)
            for span in reaching:
                while (slots := self._unforecast(span)) and (span.meter, slots.start) in issued:
                    span.baseline_kw += issued[span.meter, slots.start][: len(slots)]

    def vacate(self, kw: NDArray[np.float32], floor: NDArray[np.float32], around: Surroundings) -> None:
        """Put vacant loads into the (row, lead, column) forecasts, and take the difference off the groups."""
        spec, fleet = self._spec, self._fleet
        away = self._events.mask(
            self._events.of_kind("away"), fleet.meters, self._newest + 1 - spec.past, spec.past + spec.leads
        )
        if away is None or not len(rows := np.flatnonzero(away[: len(kw), spec.past :].any(1) & self._groups.is_leaf)):
            return
        loads = self._groups.true_loads(rows, np.arange(spec.past))
        time_of_day, change = around.local_slot[: spec.past + spec.leads] % spec.day, np.zeros(kw.shape)
        for row, load in zip(rows.tolist(), loads, strict=True):
            vacant = vacant_kw(load, away[row, : spec.past], time_of_day, spec.hour).clip(min=floor[row])
            change[row] = (vacant - kw[row]) * away[row, spec.past :, None]
        self._groups.pass_on(kw, change, floor)

    def note_baselines(self, kw: NDArray[np.float32]) -> None:
        """Keep the forecast that is issued as an `ignore` begins. A long one takes another at each horizon."""
        for span in self._events.of_kind("ignore"):
            if self._newest + 1 in (slots := self._unforecast(span))[:1]:
                span.baseline_kw += kw[self._row(span), : len(slots), 0].tolist()

    def sheds(self, written: Sequence[int] | None) -> Iterator[Shed]:
        """Those that are new, or whose loads the `written` slots have changed. With None, all."""
        spec, first = self._spec, self._newest + 1 - self._spec.past
        for span in self._events.of_kind("ignore"):
            slots = span.slots(self._grid)[: len(span.baseline_kw)]
            is_due = written is None or len(span.load_kw) != len(slots) or any(slot in slots for slot in written)
            if is_due and slots and (row := self._row(span)) >= 0:
                load = np.array([*span.load_kw, *[np.nan] * len(slots)][: len(slots)])
                columns = np.array(slots) - first
                inside = (columns >= 0) & (columns < spec.past)
                load[inside] = self._groups.true_loads(np.array([row]), columns[inside])[0]
                span.load_kw = load.tolist()
                shed_kwh = float(np.nansum(span.baseline_kw - load)) / spec.hour
                start_s = slots.start * spec.step_s + spec.phase_s
                yield Shed(
                    span.meter, span.id, start_s, spec.step_s, tuple(span.baseline_kw), tuple(span.load_kw), shed_kwh
                )

    def _unforecast(self, span: Span) -> range:
        """The slots that its baseline has yet to cover."""
        if span.kind != "ignore" or self._row(span) < 0:
            return range(0)
        return span.slots(self._grid)[len(span.baseline_kw) : _BASELINE_DAYS * self._spec.day]

    def _row(self, span: Span) -> int:
        row = self._fleet.row_of.get(span.meter, -1)
        return row if row < self._fleet.awake else -1

    def _reaches_back(self, span: Span) -> bool:
        slots = span.slots(self._grid)
        needs_baseline = span.kind == "ignore" and not span.baseline_kw
        return slots.start < self._newest + needs_baseline and slots.stop > self._newest + 1 - self._spec.past

    def _veil_of(self, spans: Iterable[Span]) -> NDArray[np.bool_] | None:
        """Groups need none: they are summed from what can be seen of their members."""
        first, veiling = self._newest + 1 - self._spec.past, (span for span in spans if span.kind in VEILING)
        if (veil := self._events.mask(veiling, self._fleet.meters, first, self._spec.past)) is not None:
            veil[np.flatnonzero(self._groups.derived)] = False
        return veil
