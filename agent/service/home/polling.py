"""Asking Home Assistant what is new, and finding what is wrong with the entities that the config names."""

import difflib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import numpy as np

from ....connectors.devices.payloads.units import ENERGY_PER_KWH, POWER_PER_KW
from ....connectors.domain.grid import DAY_S, iso
from ....connectors.domain.readings import WeatherReading
from ....connectors.domain.told import Event, Input
from ....connectors.home_assistant import knowledge
from ....connectors.home_assistant.client import Client, CommandError, State
from ....connectors.home_assistant.recorder import LONG_S, SHORT_S, Statistic, fetch
from ....connectors.home_assistant.sums import Recorded
from ...config import Config
from ...config.home_assistant import HomeAssistantConfig
from ...past.recorded import names_of, sums_of

REACH_S = 39 * DAY_S  # metering takes intervals for 40 days
_OVERLAP_S = 2 * LONG_S
_WEATHER_EVERY_S = 1800
_BRIEF_S = 900  # for so long an entity may be unavailable, as after a restart
_SILENT_S = 3 * 3600  # and so long may it go without statistics; one that is no entity's, 3 days


@dataclass
class Poll:
    at_s: float
    recorded: Recorded
    weather: list[WeatherReading] = field(default_factory=list)
    prices: list[Input] = field(default_factory=list)
    calendar: list[Event] | None = None  # all of `knowledge.calendar_span_s`, if it could be read
    away: State | None = None
    problems: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # worth a line in the log, but nothing is amiss

    @property
    def compiled_until_s(self) -> float:
        """How far the recorder has got. It takes some seconds after each five minutes."""
        rows = (one.rows[SHORT_S] for one in self.recorded.statistics.values())
        latest_s = max((float(one[-1, 0]) + SHORT_S for one in rows if len(one)), default=0.0)
        return latest_s if latest_s > self.at_s - LONG_S else self.at_s


class Poller:
    """It keeps the last weeks' statistics, and so needs to ask only for the last hours'."""

    def __init__(self, config: Config, home: HomeAssistantConfig, client: Client) -> None:
        self._config, self._home, self._client = config, home, client
        self._sums = sums_of(config)
        self._names = names_of(self._sums)
        self._units = {one.entity: one.unit for meter in config.meters for one in meter.channels if one.unit}
        self._statistics: dict[str, Statistic] = {}
        self._whole_at_s = self._weather_at_s = 0.0

    def poll(self, now_s: float) -> Poll:
        home, client, config = self._home, self._client, self._config
        poll = Poll(now_s, Recorded(self._sums, self._update(now_s), is_whole=False))
        others = [name for name in (home.weather, home.price, home.calendar) if name]
        states = client.states([*(name for name in self._names if ":" not in name), *others, knowledge.AWAY_SWITCH])
        for name in self._names:
            self._examine(poll, name, states.get(name))
        poll.problems += [
            f"{name} does not exist: correct it in [home_assistant]" for name in others if name not in states
        ]
        available = {name: state for name, state in states.items() if state.is_available}
        if home.weather in available and abs(now_s - self._weather_at_s) > _WEATHER_EVERY_S:
            with _bearing(poll, f"{home.weather} gives no hourly forecast"):
                since_s = max(self._weather_at_s, now_s - 10 * DAY_S)
                poll.weather = knowledge.weather_of(
                    client, home.weather, available[home.weather], since_s, now_s, self._clear_sky
                )
                self._weather_at_s = now_s
        if home.price in states:  # an `event` entity is unknown until it first fires
            poll.prices = knowledge.prices_of(states[home.price], config.grid.zone, config.grid.floor(now_s))
        if home.calendar in available:
            with _bearing(poll, f"{home.calendar} cannot be read"):
                span_s, meters = knowledge.calendar_span_s(now_s), lived_in(config)
                poll.calendar = [*knowledge.calendar_events(client, home.calendar, meters, config.grid.zone, span_s)]
        if home.away_switch and knowledge.AWAY_SWITCH not in states:
            with _bearing(poll, "the away switch cannot be made (home_assistant.away_switch turns it off)"):
                knowledge.make_away_switch(client)
        poll.away = available.get(knowledge.AWAY_SWITCH) if home.away_switch else State("off", {}, now_s)
        return poll

    def _clear_sky(self, time_s: float) -> float:
        """Open-Meteo's irradiance is better than any from clouds."""
        place = None if self._config.open_meteo.sites else self._config.place
        return float(place.clear_sky(np.array(time_s))) if place else np.nan

    def _update(self, now_s: float) -> Mapping[str, Statistic]:
        """A statistic is read afresh once a day, and whenever its past has been changed."""
        if abs(now_s - self._whole_at_s) > DAY_S:
            self._statistics, self._whole_at_s = {}, now_s
        known = {}
        for name, old in self._statistics.items():
            new = fetch(self._client, [name], max(old.until_s - _OVERLAP_S, now_s - REACH_S), now_s).get(name)
            if new and (joined := _joined(old, new)):
                known[name] = joined
        self._statistics = known | fetch(self._client, [*{*self._names} - {*known}], now_s - REACH_S, now_s)
        return self._statistics

    def _examine(self, poll: Poll, name: str, state: State | None) -> None:
        statistic, now_s = self._statistics.get(name), poll.at_s
        kept = "What Home Assistant records meanwhile is filled in afterwards"
        if statistic is None:
            poll.problems.append(f"{self._why_none(name, state)}. {kept}")
            return
        unit = str(state.attributes.get("unit_of_measurement") or "") if state and state.is_available else ""
        if unit and unit != statistic.unit and unit not in (ENERGY_PER_KWH if statistic.is_energy else POWER_PER_KW):
            advice = "change it back, or mend it under Developer tools > Statistics"
            poll.problems.append(f"{name} has changed its unit from {statistic.unit!r} to {unit[:20]!r}: {advice}")
            return
        if unit and unit != (before := self._units.get(name, statistic.unit)):
            poll.remarks.append(f"{name} now reports {unit} and not {before}. It is converted, so nothing is lost")
        terms = [term for one in self._sums for term in one.terms if term.name == name]
        if any(term.is_dark and term.is_dark(now_s - np.array([0, 2, -2]) * 3600.0).any() for term in terms):
            return  # an inverter sleeps from dusk to dawn
        if state and not state.is_available and now_s - state.changed_s > _BRIEF_S:
            text = f"{name} has been {state.value} since {iso(state.changed_s)}"
            if all(term.factor < 0 for term in terms):
                poll.remarks.append(f"{text}, and counts as idle until it is back")
            else:
                poll.problems.append(f"{text}: check its device. A counter's energy is filled in when it is back")
        elif 0 < statistic.until_s < now_s - (3 * DAY_S if ":" in name else _SILENT_S) and (
            state is None or (state.is_available and now_s - state.changed_s > _BRIEF_S)
        ):
            advice = "look under Developer tools > Statistics, and if it was replaced, put the new one in the config"
            poll.problems.append(f"{name} has had no statistics since {iso(statistic.until_s)}: {advice}")

    def _why_none(self, name: str, state: State | None) -> str:
        if state:
            return (
                f"{name} has no statistics of energy or power: it needs a state_class and a unit such as kWh or W, "
                "and the recorder must not exclude it"
            )
        others: list[str] = []
        units = POWER_PER_KW if self._units.get(name) in POWER_PER_KW else ENERGY_PER_KWH
        with suppress(CommandError):
            listed = self._client.ask("recorder/list_statistic_ids")
            others = [one["statistic_id"] for one in listed if one.get("statistics_unit_of_measurement") in units]
        nearest = difflib.get_close_matches(name, {*others} - {*self._names}, n=1, cutoff=0.7)
        hint = f", perhaps {nearest[0]}," if nearest else ""
        return f"{name} does not exist. If it was renamed, put its new id{hint} in the config, and restart"


def lived_in(config: Config) -> list[str]:
    """The meters that an absence changes."""
    return [meter.id for meter in config.meters if meter.has_entities and meter.kind != "pv"]


def _joined(old: Statistic, new: Statistic) -> Statistic | None:
    """None if they differ where they overlap."""
    rows = {}
    for period_s, later in new.rows.items():
        earlier = old.rows[period_s]
        _, here, there = np.intersect1d(earlier[:, 0], later[:, 0], return_indices=True)
        if old[:2] != new[:2] or not np.allclose(earlier[here, 1], later[there, 1], rtol=0, atol=1e-6):
            return None
        rows[period_s] = np.concatenate([earlier[earlier[:, 0] < later[0, 0]], later]) if len(later) else earlier
    return new._replace(rows=rows)


@contextmanager
def _bearing(poll: Poll, what: str) -> Iterator[None]:
    """The loads come in even if this fails."""
    try:
        yield
    except CommandError as error:
        poll.problems.append(f"{what}: {error}")
    except (ValueError, TypeError, LookupError, AttributeError):
        poll.problems.append(f"{what}: its answer has an unknown form")
