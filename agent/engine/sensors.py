"""The recent slots of every sensor, and which sensors apply to which meter."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...connectors.domain.ids import groups_of
from ...connectors.domain.readings import SENSORS

# In the order of SENSORS. A CO₂ sensor that says 0 has failed.
_PLAUSIBLE = dict(zip(SENSORS, ((0, 1e6), (200, 50_000), (-30, 70)), strict=True))

Key = tuple[str, str]  # a meter or group, or "" for all; one of SENSORS


class Sensors:
    """A meter has its own sensor of each kind, or else that of the nearest group above it, or else that of all."""

    def __init__(self, slots: int) -> None:
        self._row_of: dict[Key, int] = {}
        self.values = np.full((1, slots), np.nan, np.float32)  # (sensor, slot): the first row is no sensor
        self._slot = 0  # of the last column
        self._resolved: tuple[Sequence[str], NDArray[np.int64]] | None = None

    def advance(self, slot: int) -> None:
        """Make `slot` the last column. A sensor that has been silent throughout no longer hides its group's."""
        shift, self._slot = slot - self._slot, slot
        self.values[:, :-shift] = self.values[:, shift:]
        self.values[:, -shift:] = np.nan
        silent = [row for row in np.flatnonzero(np.isnan(self.values[:, -2])) if np.isnan(self.values[row]).all()]
        if len(silent) > 1:
            self._keep({key: row for key, row in self._row_of.items() if row not in silent})

    def write(self, column: int, means: Iterable[tuple[str, str, float]]) -> None:
        found = {(owner, kind): value for owner, kind, value in means if _is_plausible(kind, value)}
        if new := sorted(found.keys() - self._row_of.keys()):
            self._keep(self._row_of | dict.fromkeys(new, 0))
        self.values[[self._row_of[key] for key in found], column] = list(found.values())

    def rename(self, old: str, new: str | None) -> None:
        """Without a new id, the sensors are forgotten."""
        moved = {(new, kind): row for (owner, kind), row in self._row_of.items() if owner == old and new is not None}
        self._keep({key: row for key, row in self._row_of.items() if key[0] != old} | moved)

    def keep(self, is_kept: Callable[[str], bool]) -> None:
        self._keep({key: row for key, row in self._row_of.items() if is_kept(key[0])})

    def graft(self, donor: "Sensors") -> None:
        """Take the donor's values where there are none here. Both move to the later slot."""
        newest = max(self._slot, donor._slot)
        for sensors in (self, donor):
            if sensors._slot < newest:
                sensors.advance(newest)
        self._keep(dict.fromkeys(donor._row_of, 0) | self._row_of)
        for key, row in donor._row_of.items():
            own = self.values[self._row_of[key]]
            np.copyto(own, donor.values[row], where=np.isnan(own))

    def resolve(self, meters: Sequence[str]) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
        """The (sensor, slot) values, and the (meter, kind) rows in them."""
        if self._resolved is None or self._resolved[0] != meters:
            rows = np.zeros((len(meters), len(SENSORS)), np.int64)
            for index, meter in enumerate(meters if self._row_of else ()):
                owners = (meter, *reversed(groups_of(meter)), "")
                for column, kind in enumerate(SENSORS):
                    rows[index, column] = next(filter(None, (self._row_of.get((owner, kind)) for owner in owners)), 0)
            self._resolved = list(meters), rows
        return self.values, self._resolved[1]

    def save(self) -> tuple[dict[str, Any], NDArray[np.float32]]:
        return {"slot": self._slot, "keys": [list(key) for key in self._row_of]}, self.values.copy()

    def load(self, meta: dict[str, Any], values: NDArray[Any]) -> None:
        self._row_of = {(owner, kind): row for row, (owner, kind) in enumerate(meta["keys"], start=1)}
        self._slot, self.values, self._resolved = meta["slot"], np.array(values), None

    def _keep(self, old_rows: dict[Key, int]) -> None:
        keys = sorted(old_rows)
        self.values = self.values[[0, *(old_rows[key] for key in keys)]]
        self._row_of, self._resolved = {key: row for row, key in enumerate(keys, start=1)}, None


def _is_plausible(kind: str, value: float) -> bool:
    return any(kind == name and low <= value <= high for name, (low, high) in _PLAUSIBLE.items())
