"""A river regressor as an expert. From this folder:

metercast backtest loads.csv --timezone Europe/Berlin --model regressor:Regression,auto
"""

import pickle
from collections.abc import Sequence

import numpy as np
from river import linear_model, optim

from metercast.agent import Expert, View


class Regression(Expert):
    """For each meter, a linear model of a slot's load from the same time on earlier days, and the kind of day."""

    def __init__(self) -> None:
        self.models: dict[str, linear_model.LinearRegression] = {}

    def learn(self, view: View) -> None:
        for row, column in zip(*np.nonzero(view.fresh), strict=True):
            new = linear_model.LinearRegression(optim.SGD(0.005), intercept_lr=0.005)
            usual, unit, features = _inputs(view, row, column)
            if features:
                self.models.setdefault(view.ids[row], new).learn_one(features, (view.load[row, column] - usual) / unit)

    def forecast(self, view: View) -> np.ndarray:
        means = np.full((len(view.ids), min(view.leads, view.day)), np.nan)  # NaN is no opinion
        for row, lead in np.ndindex(means.shape):
            usual, unit, features = _inputs(view, row, view.load.shape[1] + lead)
            if features and view.ids[row] in self.models:
                means[row, lead] = usual + unit * self.models[view.ids[row]].predict_one(features)
        return means

    def save(self) -> bytes:
        return pickle.dumps(self.models)  # raise `version` when river is upgraded

    def load(self, state: bytes) -> None:
        self.models = pickle.loads(state)

    def forget(self, ids: Sequence[str]) -> None:
        self.models = {meter: model for meter, model in self.models.items() if meter not in ids}


def _inputs(view: View, row: int, column: int) -> tuple[float, float, dict[str, float]]:
    """The mean of the same slot over seven days, the meter's scale, and each day's departure in that scale."""
    days = view.load[row, column - view.day * np.arange(1, 8)]
    if np.isnan(days).all():
        return 0, 1, {}
    usual, unit = float(np.nanmean(days)), float(np.nanmax(np.abs(view.load[row]))) / 4 + 1e-6
    features = {f"{back} days back": float(kw - usual) / unit for back, kw in enumerate(days, 1) if not np.isnan(kw)}
    return usual, unit, features | {"closed": float(view.closed[row, column])}
