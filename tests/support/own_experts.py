"""Experts as users write them, sound and unsound."""

import numpy as np

from metercast.agent import Expert


class Yesterday(Expert):
    def forecast(self, view):
        return view.load[:, -24:][:, : view.leads]


class Unsaved(Expert):
    """Each meter's mean of all that it has seen."""

    def __init__(self):
        self.sums = {}

    def learn(self, view):
        for meter, load, fresh in zip(view.ids, view.load, view.fresh, strict=True):
            self.sums[meter] = self.sums.get(meter, 0) + np.array([load[fresh].sum(), fresh.sum()], float)

    def forecast(self, view):
        totals, counts = np.array([self.sums.get(meter, (0, 0)) for meter in view.ids]).T
        return np.tile((totals / counts.clip(min=1))[:, None], view.leads)

    def forget(self, ids):
        self.sums = {meter: sums for meter, sums in self.sums.items() if meter not in ids}


class Mean(Unsaved):
    def save(self):
        return self.sums

    def load(self, state):
        self.sums = state


class Broken(Expert):
    def forecast(self, view):
        raise RuntimeError("always")
