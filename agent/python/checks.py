"""The checks that every expert passes, ours and users' alike. They run it alone in the engine, on simulated loads."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ...connectors.domain.forecasts import Forecasts
from ...connectors.domain.grid import DAY_S, STEPS_S
from ...connectors.domain.readings import WeatherReading
from ...connectors.domain.slots import Closing, Quality, SlotLoads
from ...models.experts.expert import Expert
from ...models.fleet.panel import SILENT
from ..config.forecasting import Forecasting
from ..config.section import validated
from ..engine import moving
from ..engine.engine import Engine
from ..engine.snapshots import restore, snapshot

_MONDAY_S = 1_767_571_200


class Trial:
    """An engine that is shown a week of history, and then stepped."""

    def __init__(self, settings: dict[str, Any], has_weather: bool = True) -> None:
        self.engine = Engine(validated(Forecasting, {"horizon": "3h", "device": "cpu"} | settings))
        self.slot, self.meters = 0, ["a", "site/b", "site/c"]
        self.shape: Callable[[NDArray[np.float64]], NDArray[np.float64]] = lambda kw: kw
        for hour in range(12 * 24 * has_weather):
            self.engine.add_weather(WeatherReading("default", _MONDAY_S + 3600 * hour, (8 + hour % 24 / 4, 70, 3, 100)))

    def warm(self) -> Self:
        history = [self._next() for _ in range(7 * self.engine.spec.day - 1)]
        self._step(Closing(self._next(), history))  # all but the last slot come late
        return self

    def run(self, slots: int) -> Forecasts:
        return [self._step(Closing(self._next())) for _ in range(slots)][-1]

    def saved_bytes(self) -> int:
        return sum(array.nbytes for key, array in snapshot(self.engine)[0].items() if key.startswith("expert "))

    def _next(self) -> SlotLoads:
        time_s, self.slot = self.slot * self.engine.spec.step_s, self.slot + 1
        evening = np.exp(-(((time_s % DAY_S / 3600 - 19) / 2.5) ** 2))
        kw = self.shape((0.3 + 1.5 * evening) * np.random.default_rng(self.slot).lognormal(0, 0.1, len(self.meters)))
        return SlotLoads(_MONDAY_S + time_s, list(self.meters), kw, np.full(len(kw), Quality.MEASURED, np.uint8))

    def _step(self, closing: Closing) -> Forecasts:
        forecasts = self.engine.step(closing)
        for fault in forecasts.faults.values():
            _require(fault == SILENT, f"it {fault}")
        return forecasts


def works_from_the_first_slot(settings: dict[str, Any]) -> None:
    Trial(settings).run(3)


def has_a_forecast_after_a_week(settings: dict[str, Any]) -> None:
    trial = Trial(settings).warm()
    _require(any(not trial.run(1).faults for _ in range(31 * 24)), "after five weeks it still gives only NaN")


def forecasting_changes_nothing(settings: dict[str, Any]) -> None:
    trial = Trial(settings).warm()
    issued, before = trial.run(3), snapshot(trial.engine)[0]
    _require(np.array_equal(trial.engine.forecast().kw, issued.kw), "asked twice, it gives two forecasts")
    after = snapshot(trial.engine)[0]
    _require(all(array.tobytes() == after[key].tobytes() for key, array in before.items()), "its state changes")


def the_same_loads_give_the_same_forecasts(settings: dict[str, Any]) -> None:
    first, second = (Trial(settings).warm().run(3).kw for _ in range(2))
    _require(np.array_equal(first, second), "two runs differ: seed any random draw, and share no state between objects")


def a_loaded_copy_goes_on_alike(settings: dict[str, Any]) -> None:
    trial, copy = Trial(settings).warm(), Trial(settings)
    trial.run(6)
    restored, copy.slot = restore(copy.engine, *snapshot(trial.engine)), trial.slot
    _require(not restored.dropped, "; ".join(map(str, restored.dropped.values())))
    if not restored.to_relearn:  # one that saves nothing relearns, which need not give the very same
        is_same = all(np.array_equal(trial.run(1).kw, copy.run(1).kw) for _ in range(26))
        _require(is_same, "after `save` and `load` its forecasts differ")


def its_state_stops_growing(settings: dict[str, Any]) -> None:
    trial = Trial(settings).warm()
    before = trial.saved_bytes()
    trial.run(24)
    if trial.saved_bytes() > before:
        trial.run(55 * 24)
        before = trial.saved_bytes()
        trial.run(14 * 24)
        _require(trial.saved_bytes() < 1.1 * before, "after two months, what it saves still grows")


def works_at_every_step_without_weather(settings: dict[str, Any]) -> None:
    for step_s in [settings["step"]] if "step" in settings else STEPS_S:
        horizon = "7d" if step_s == 3600 else "48h"  # a week of short slots is slow, and shows no more
        trial = Trial({"step": step_s, "horizon": horizon} | settings, has_weather=False)
        trial.meters = ["a", "b"]  # adding up a group's week would take most of the time
        trial.warm().run(1)


def bears_gaps_and_a_long_silence(settings: dict[str, Any]) -> None:
    trial, random = Trial(settings), np.random.default_rng(0)
    trial.shape = lambda kw: np.where(random.random(len(kw)) < 0.3, np.nan, kw)
    trial.warm().run(10)
    trial.slot += 400 * 24
    trial.run(6)


def bears_constant_loads_and_export(settings: dict[str, Any]) -> None:
    trial = Trial(settings)
    trial.meters, trial.shape = ["idle", "large", "roof", "small"], lambda kw: np.array([0, 3000, -kw[2], 0.003])
    trial.warm().run(6)


def meters_join_and_leave(settings: dict[str, Any]) -> None:
    trial = Trial(settings).warm()
    trial.meters.append("new")
    trial.run(3)
    moving.forget(trial.engine, trial.meters.pop(0))
    trial.run(3)


CHECKS = (
    works_from_the_first_slot,
    has_a_forecast_after_a_week,
    forecasting_changes_nothing,
    the_same_loads_give_the_same_forecasts,
    a_loaded_copy_goes_on_alike,
    its_state_stops_growing,
    works_at_every_step_without_weather,
    bears_gaps_and_a_long_silence,
    bears_constant_loads_and_export,
    meters_join_and_leave,
)


def check_expert(expert: type[Expert] | str, **settings: Any) -> None:
    """Raise `AssertionError`, naming each check that fails and why. `settings` are keys of the config."""
    failures = []
    for check in CHECKS:
        try:
            check({**settings, "model": type(expert) if isinstance(expert, Expert) else expert})
        except AssertionError as error:
            failures.append(f"{check.__name__.replace('_', ' ')}: {error}")
    _require(not failures, "\n  ".join([f"{getattr(expert, '__name__', expert)} fails these checks:", *failures]))


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)
