"""All that is fitted about the people behind one meter, and the two inputs that a network gets from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..series import Index, Series
from .end_uses import zone_of
from .modes import Device, Use, fit_use
from .shares import Values, use_share
from .sockets import SocketUse, fit_socket_use
from .stimuli import Moments
from .weights import Weights, fit_weights

_LEAST_SEASON_DAYS = 3  # worth of slots; a shorter season is counted with the other


@dataclass(frozen=True)
class Habits:
    sockets: SocketUse
    uses: tuple[Use, ...]  # at most one for each device
    weights: Weights

    def read(self, name: str, series: Series, rows: Index, targets: Index, now: Index) -> NDArray[np.float32]:
        """(sample, position, channel) of `use_probability` or `behaviour`. `rows` and `now` are (sample, 1)."""
        moments = Moments(series, rows, targets, now)
        if name == "use_probability":
            return self.sockets(moments)[..., None].astype(np.float32)
        return self.weights.weigh(_probabilities(self.uses, moments)).astype(np.float32)


def fit_habits(series: Series, meters: Sequence[str], row: int, stop: int) -> Habits:
    """From the columns before `stop`. The rows of the series are `meters`."""
    zone, row_of = zone_of(series.spec.zones, meters, meters[row]), {name: row for row, name in enumerate(meters)}
    past = Moments.past(series, row, stop)

    def loads(names: Sequence[str]) -> Values:
        rows = [row_of[name] for name in names]
        kw = series.load[rows, :stop].cpu().numpy().astype(float)
        return np.where(series.measured[rows, :stop].cpu().numpy(), kw, np.nan)

    ac, lights, plugs = (
        use_share(loads(names), series.spec.step_s, by_power=by_power) if names else np.full(stop, np.nan)
        for names, by_power in ((zone.ac, True), (zone.lights, True), (zone.plugs, False))
    )
    shares: dict[Device, Values] = {**_by_season(past, ac), "lights": lights, "plugs": plugs}
    uses = tuple(fit_use(device, past, share) for device, share in shares.items() if np.isfinite(share).any())
    weights = fit_weights(loads([zone.id])[0], np.stack([ac, lights, plugs], -1), _probabilities(uses, past))
    return Habits(fit_socket_use(past, plugs), uses, weights)


def _by_season(past: Moments, share: Values) -> dict[Device, Values]:
    is_cold = past.is_heating_season
    heating, cooling = np.where(is_cold, share, np.nan), np.where(is_cold, np.nan, share)
    cold, warm = int(np.isfinite(heating).sum()), int(np.isfinite(cooling).sum())
    if min(cold, warm) >= _LEAST_SEASON_DAYS * past.series.spec.day:
        return {"heating": heating, "cooling": cooling}
    return {"heating": share} if cold > warm else {"cooling": share}


def _probabilities(uses: Sequence[Use], moments: Moments) -> Values:
    """(..., [AC, lights, plugs]). An end use that has no meter is never in use."""
    found, never = {use.device: use(moments) for use in uses}, np.zeros(moments.targets.shape)
    cooling = found.get("cooling", found.get("heating", never))
    ac = np.where(moments.is_heating_season, found.get("heating", cooling), cooling)
    return np.stack([ac, found.get("lights", never), found.get("plugs", never)], -1)
