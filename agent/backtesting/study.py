"""What a backtest varies, and how it divides its scores (Chitalia et al. 2020, §4.5)."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from ...connectors.domain.errors import InputError
from ...connectors.domain.grid import STEPS_S
from ..config import Config
from ..config.section import format_duration, parse_duration

Values = str | float | Iterable[str | float] | None
WHOLE = "all"  # as a history, the whole warm-up; as a season, the whole scored part


@dataclass(frozen=True)
class Study:
    """Each history is tried with each weather error. Without any, it is the plain backtest."""

    histories: tuple[str, ...] = ()
    weather_errors: tuple[float, ...] = ()
    by_season: bool = False
    score_step_s: int | None = None

    @classmethod
    def of(
        cls,
        config: Config,
        warmup_s: int,
        *,
        has_weather: bool,
        history: Values,
        weather_error: Values,
        by_season: bool,
        score_step: str | None,
    ) -> Self:
        """From the user's words. A mistake is refused now, before any file is read."""
        histories = tuple(dict.fromkeys(_history(text, config, warmup_s) for text in _split(history)))
        errors = tuple(dict.fromkeys(map(_percentage, _split(weather_error))))
        if errors and not has_weather:
            raise InputError("--weather-error needs --weather")
        return cls(histories, errors, by_season, None if score_step is None else _score_step_s(score_step, config))

    @property
    def variants(self) -> int:
        return max(len(self.histories), 1) * max(len(self.weather_errors), 1)

    def starts(self, warmup: int, step_s: int) -> dict[str, int]:
        """The first slot of each history, given the slots of the warm-up."""
        return {
            history: 0 if history == WHOLE else warmup - parse_duration(history) // step_s
            for history in self.histories or (WHOLE,)
        }

    def labels(self, history: str, weather_error: float) -> dict[str, str | float]:
        """The columns that tell a variant's scores from the others'."""
        labels: dict[str, str | float] = {"history": history} if self.histories else {}
        return labels | ({"weather_error": weather_error} if self.weather_errors else {})


def _split(values: Values) -> list[str]:
    several = (
        () if values is None else values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
    return [part.strip() for value in several for part in str(value).split(",")]


def _history(text: str, config: Config, warmup_s: int) -> str:
    if text.lower() == WHOLE:
        return WHOLE
    history_s = parse_duration(text)
    if history_s < config.step_s:
        raise InputError(f"--history {text} is shorter than a slot")
    if history_s > warmup_s:
        raise InputError(f"--history {text} is longer than the warm-up, of which it is the end: lengthen --warmup")
    return format_duration(history_s)


def _percentage(text: str) -> float:
    try:
        if 0 <= (value := float(text.removesuffix("%"))) <= 100:
            return value
    except ValueError:
        pass
    raise InputError(f"--weather-error takes percentages from 0 to 100, such as 0,5,10, and not {text!r}")


def _score_step_s(text: str, config: Config) -> int | None:
    step_s = parse_duration(text)
    if step_s not in STEPS_S or step_s < config.step_s:
        raise InputError("--score-step must be 5m, 15m, 30m or 1h, and no shorter than --step")
    if config.horizon_s % step_s:
        raise InputError(f"--horizon must be a whole number of the --score-step, {format_duration(step_s)}")
    return step_s if step_s > config.step_s else None
