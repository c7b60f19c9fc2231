"""What a poll holds that the agent does not know yet, as an entry of the journal."""

import itertools
from collections.abc import Iterator

import numpy as np

from ....connectors.domain.grid import DAY_S
from ....connectors.domain.readings import Reading
from ....connectors.domain.slots import Quality
from ....connectors.domain.told import LONGEST_EVENT_S, Event
from ....connectors.home_assistant.client import State
from ....connectors.home_assistant.knowledge import CALENDAR_PREFIX, calendar_span_s
from ....connectors.store.folder import Store
from ....connectors.store.imports import Imports
from ....connectors.store.journal import Entry, Telling
from ...config import Config
from ...engine.conditions import Conditions
from .polling import REACH_S, Poll, lived_in

_SWITCH_PREFIX = "home-assistant-switch-"
_SAME_KW = 1e-4
_SETTLED_S = 2 * DAY_S  # after which a measured slot gives way only to another measurement


class News:
    """Polls are held against the store and the engine, so no mark of progress can be lost or wrong."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._sent_kw: dict[tuple[str, int], float] = {}  # they reach the store only at the next closing

    def of(self, poll: Poll, store: Store, conditions: Conditions) -> Entry | None:
        held = {point.time_s: point.value for point in conditions.inputs.items() if point[:2] == ("price", "")}
        prices = [point for point in poll.prices if held.get(point.time_s) != point.value]
        events = {event[:2]: event for event in conditions.events.items()}
        changes = [*self._calendar(poll, events), *(self._absences(poll.away, poll.at_s, events) if poll.away else ())]
        changes = [event for event in changes if event[:2] not in events or events[event[:2]][:5] != event[:5]]
        told = Telling(changes, prices) if changes or prices else None
        readings = list(self._readings(poll, Imports(store.database, store.archive)))
        return Entry(poll.weather, readings, told=told) if told or readings or poll.weather else None

    def _readings(self, poll: Poll, imports: Imports) -> Iterator[Reading]:
        """An interval for each slot that is new or has changed, and one for each run of new slots in a gap."""
        loads, in_gap = poll.recorded.loads(self._config.grid)
        step_s, starts_s = loads.grid.step_s, loads.starts_s
        from_s = max(poll.at_s - REACH_S + DAY_S, imports.other_steps_until_s(step_s))
        self._sent_kw = {key: kw for key, kw in self._sent_kw.items() if key[1] >= from_s}
        for column, meter in enumerate(loads.meters):
            kw, old = loads.kw[:, column], imports.own_loads(meter, starts_s)
            is_measured, was_measured = loads.quality[:, column] == Quality.MEASURED, old.quality == Quality.MEASURED
            may_replace = np.where(was_measured, starts_s > poll.at_s - _SETTLED_S, ~in_gap[:, column]) | is_measured
            differs = np.where(np.isnan(old.kw), ~np.isnan(kw), may_replace & (np.abs(kw - old.kw) > _SAME_KW))
            runs: list[list[int]] = []
            joins = False
            for row in np.flatnonzero(differs & (starts_s >= from_s)).tolist():
                sent_kw = self._sent_kw.get(key := (meter, int(starts_s[row])), np.nan)
                if abs(kw[row] - sent_kw) <= _SAME_KW:
                    continue
                self._sent_kw[key], joined = kw[row], joins
                joins = bool(in_gap[row, column] and np.isnan(old.kw[row]) and np.isnan(sent_kw))
                if joins and joined and runs[-1][-1] == row - 1:
                    runs[-1].append(row)
                else:
                    runs.append([row])
            for rows in runs:
                end_s, kwh = float(starts_s[rows[-1]] + step_s), float(kw[rows].sum()) * step_s / 3600
                seconds = float(len(rows) * step_s)
                yield Reading(meter, "energy_kwh", "interval", end_s, kwh, seconds, revision=poll.at_s)

    def _calendar(self, poll: Poll, held: dict[tuple[str, str], Event]) -> Iterator[Event]:
        if poll.calendar is not None:
            from_s, listed = calendar_span_s(poll.at_s)[0], {event[:2]: event for event in poll.calendar}
            yield from listed.values()
            for key, event in held.items():
                if event.id.startswith(CALENDAR_PREFIX) and key not in listed and event.end_s > from_s + DAY_S:
                    yield Event(*key, "cancel")

    def _absences(self, switch: State, now_s: float, held: dict[tuple[str, str], Event]) -> Iterator[Event]:
        """While the switch is on, the absence reaches beyond the horizon. Its start outlasts restarts on both sides."""
        until_s = float((now_s + self._config.horizon_s) // DAY_S + 2) * DAY_S
        ours = sorted(
            (event for event in held.values() if event.id.startswith(_SWITCH_PREFIX)), key=lambda one: one[:2]
        )
        latest = {meter: [*events][-1] for meter, events in itertools.groupby(ours, lambda event: event.meter)}
        for meter in lived_in(self._config):
            event, changed_s = latest.get(meter), float(int(min(switch.changed_s, now_s)))
            if event and event.end_s > now_s:
                if switch.value == "on":
                    yield event._replace(end_s=min(until_s, event.start_s + LONGEST_EVENT_S))
                elif changed_s - event.start_s < self._config.step_s:
                    yield Event(meter, event.id, "cancel")
                else:
                    yield event._replace(end_s=changed_s)
            elif switch.value == "on":
                start_s = max(changed_s, event.end_s if event else 0.0)
                yield Event(meter, f"{_SWITCH_PREFIX}{start_s:.0f}", "away", start_s, until_s)
