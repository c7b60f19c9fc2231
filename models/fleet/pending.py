"""Past forecasts, kept until their slots are measured. Only a few leads are kept, which bounds the memory."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..core.spec import Spec
from ..core.state import Stateful
from ..core.window import Window

_KEY_HOURS = (1, 2, 4, 10, 24, 48)


def key_leads(spec: Spec) -> list[int]:
    """The leads that stand for all others: the next slot, and then ever further apart."""
    leads = {1, max(spec.hour // 3, 1), *(hours * spec.hour for hours in _KEY_HOURS)}
    return sorted({min(lead, spec.leads) for lead in leads})


class Pending(Stateful):
    """One ring for each key lead, as long as that lead plus the time that a late slot may take."""

    def __init__(self, spec: Spec, width: int) -> None:
        super().__init__(spec)
        self.leads = np.array(key_leads(spec))
        self._width = width
        self._lengths = self.leads + spec.late
        self._offsets = self._lengths.cumsum() - self._lengths
        self.index = torch.as_tensor(self.leads - 1, device=spec.device)
        position = np.log(np.arange(1, spec.leads + 1))
        shares = [np.interp(position, np.log(self.leads), row) for row in np.eye(len(self.leads))]
        self._shares = torch.tensor(np.array(shares).T, dtype=torch.float32, device=spec.device)

    def new_rows(self, meters: Sequence[str]) -> dict[str, Tensor]:
        size = int(self._lengths.sum())
        return {
            "entries": torch.zeros(len(meters), size, self._width),
            "target": torch.full((len(meters), size), -(2**31), dtype=torch.int32),
        }

    def write(self, window: Window, entries: Tensor) -> None:
        """Keep (meter, key lead, width) values about the forecast that is issued now."""
        targets = window.slot + self.leads
        places = window.tensor(self._offsets + targets % self._lengths)
        self.rows["entries"][window.rows, places] = entries
        self.rows["target"][window.rows, places] = window.tensor(targets.astype(np.int32))

    def read(self, window: Window, age: int) -> tuple[Tensor, Tensor]:
        """What was kept about the slot of this age, (meter, key lead, width), and where anything was."""
        target = window.slot - age
        places = window.tensor(self._offsets + target % self._lengths)
        return self.rows["entries"][window.rows, places], self.rows["target"][window.rows, places] == target

    def spread(self, values: Tensor) -> Tensor:
        """Interpolate (meter, key lead, column) to (meter, lead, column)."""
        return (values.transpose(1, 2) @ self._shares.T).transpose(1, 2)
