"""What the demo has seen so far: the recent loads, the newest forecasts, and how the earlier ones turned out."""

import threading
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ....connectors.domain.forecasts import Forecasts
from ....connectors.domain.grid import DAY_S
from ....connectors.domain.slots import SlotLoads

_KEPT_SLOTS = 7 * 24


@dataclass(frozen=True)
class Moment:
    """Arrays have the building's meters in order, and end at the time of issue."""

    forecasts: Forecasts
    rows: list[int]  # where each meter is in `forecasts`
    actual_kw: NDArray[np.float64]  # (slot, meter)
    expected_kw: NDArray[np.float64]  # (slot, meter): the mean that was forecast one slot ahead, or NaN

    @property
    def ahead_kw(self) -> NDArray[np.float32]:
        """(meter, lead, column of COLUMNS), for a day at most."""
        return self.forecasts.kw[self.rows, : DAY_S // self.forecasts.step_s]

    def gains(self) -> NDArray[np.float64]:
        """By meter, the share of persistence's RMSE that the next-slot forecasts saved; NaN until that can be told."""
        scored = np.isfinite(self.expected_kw[1:]).all(axis=1)
        model = ((self.expected_kw - self.actual_kw)[1:][scored] ** 2).sum(axis=0)
        persistence = (np.diff(self.actual_kw, axis=0)[scored] ** 2).sum(axis=0)
        gains: NDArray[np.float64] = 1 - np.sqrt(model / np.where(persistence > 0, persistence, np.nan))
        return gains


class Scene:
    """The simulator's thread adds loads, the agent's adds forecasts, and the display reads `moment`."""

    def __init__(self, meters: list[str]) -> None:
        self.moment: Moment | None = None
        self._meters = meters
        self._sent: deque[SlotLoads] = deque()
        self._actual: deque[NDArray[np.float64]] = deque(maxlen=_KEPT_SLOTS)
        self._expected: deque[NDArray[np.float64]] = deque(maxlen=_KEPT_SLOTS)
        self._changed = threading.Condition()

    def add_loads(self, loads: SlotLoads) -> None:
        self._sent.append(loads)

    def add_forecasts(self, forecasts: Forecasts) -> None:
        row_of = {meter: row for row, meter in enumerate(forecasts.meters)}
        if not row_of.keys() >= set(self._meters):
            return
        before = self.moment
        while self._sent and self._sent[0].start_s < forecasts.start_s:
            loads = self._sent.popleft()
            self._actual.append(loads.kw)
            if before and before.forecasts.start_s == loads.start_s:
                self._expected.append(before.ahead_kw[:, 0, 0].astype(np.float64))
            else:
                self._expected.append(np.full_like(loads.kw, np.nan))
        rows = [row_of[meter] for meter in self._meters]
        with self._changed:
            self.moment = Moment(forecasts, rows, np.array(self._actual), np.array(self._expected))
            self._changed.notify_all()

    def wait_until_behind_by(self, slots: int, timeout_s: float) -> bool:
        """Whether no more than so many of the slots sent have yet to be closed."""
        with self._changed:
            return self._changed.wait_for(lambda: len(self._sent) <= slots, timeout_s)
