"""Calibrating CLSAF's θ, as Li et al. 2021 do in §2.3.4: the θ with the lowest mean CV-residual at lead 1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...connectors.domain.errors import InputError
from ..config import Config
from ..engine.engine import Engine
from ..past.series import measured_series
from ..past.walk import Past, walk, warmup_slots
from .report import write_page
from .scores import Scores
from .theta_page import page

THETAS = np.arange(101) / 100


@dataclass(frozen=True)
class Calibrated:
    theta: float
    curve: pd.DataFrame
    """A row for each `theta`, with the means over meters and histories, in percent, of the CV-residual `cv`, the
    `gain` over persistence, and the share of slots in the `default` state."""


def calibrate(pasts: Sequence[Past], config: Config, warmup_s: int, advance: Callable[[], object]) -> Calibrated:
    """Score every θ from 0 to 1 in one pass over each history. `advance` counts slots.

    Of equally good ones the highest is chosen, which keeps most of the fall-back. Meters that never vary are left out.
    """
    firsts = [warmup_slots(past.loads, warmup_s) for past in pasts]
    tables = [_by_meter(past, config, first, advance) for past, first in zip(pasts, firsts, strict=True)]
    if not any(table.size for table in tables):
        raise InputError("θ cannot be calibrated: no meter has a measured load that varies after the warm-up")
    cv, gain, default = np.concatenate(tables, axis=-1).mean(-1)
    if default[0] == 100:
        raise InputError("θ cannot be calibrated: the network starts after a week, so give it a longer history")
    curve = pd.DataFrame({"theta": THETAS, "cv": cv, "gain": gain, "default": default})
    return Calibrated(float(THETAS[cv == cv.min()][-1]), curve)


def plot(calibrated: Calibrated, path: Path) -> None:
    """Write the error against θ as one self-contained page."""
    write_page(path, page(calibrated.curve, calibrated.theta))


def _by_meter(past: Past, config: Config, first: int, advance: Callable[[], object]) -> NDArray[np.float64]:
    """([cv, gain, default], θ, meter).

    The network learns alike in both states, so θ only picks between two forecasts that do not depend on it. Among
    meters in groups that holds nearly, since reconciling moves each forecast a little with those of the others.
    """
    meters, scores = past.loads.meters, Scores(past.loads)
    column_of = {meter: column for column, meter in enumerate(meters)}
    actual = measured_series(past.loads)[1]
    squares, defaults = np.zeros((2, len(THETAS), len(meters)))
    always = {"horizon_s": config.step_s, "clsaf": config.clsaf.model_copy(update={"theta": -1.0})}
    walks = (walk(past, Engine(config.model_copy(update={**always, "model": m}))) for m in ("clsaf", "persistence"))
    for slot, (network, fall_back) in enumerate(zip(*walks, strict=True), start=1):
        advance()
        if not first <= slot < len(actual):
            continue
        scores.add(network)
        columns = np.array([column_of.get(meter, -1) for meter in network.meters], np.int64)
        rows = np.flatnonzero((columns >= 0) & ~np.isnan(actual[slot, columns]))
        if len(rows):
            acf, is_warm = network.reasons["acf"][rows], network.reasons["state"][rows] > 0
            uses_network = is_warm & (acf > THETAS.astype(acf.dtype)[:, None])
            kw = np.where(uses_network, network.kw[rows, 0, 0], fall_back.kw[rows, 0, 0])
            squares[:, columns[rows]] += (actual[slot, columns[rows]] - kw) ** 2
            defaults[:, columns[rows]] += ~uses_network
    own = scores.table().iloc[: len(meters)]
    count, rmse, cv, gain = (own[name].to_numpy(float) for name in ("count", "rmse", "cv", "gain"))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.sqrt(squares / count) / rmse  # both measures are linear in the RMSE
        table = np.stack([cv * ratio, 100 - (100 - gain) * ratio, 100 * defaults / count])
    return table[..., np.isfinite(table).all((0, 1))]
