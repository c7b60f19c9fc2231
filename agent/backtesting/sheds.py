"""The energy that was shed in each `ignore` event, as last reported."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ...connectors.domain.forecasts import Forecasts
from ...connectors.domain.told import Shed

_COLUMNS = ["model", "meter", "id", "start", "baseline_kwh", "load_kwh", "shed_kwh"]


class Sheds:
    def __init__(self, issues: Iterable[Forecasts] = ()) -> None:
        self._latest: dict[tuple[str, str, str], Shed] = {}
        for forecasts in issues:
            self.add(forecasts)

    def add(self, forecasts: Forecasts) -> None:
        self._latest.update(((forecasts.model, shed.meter, shed.id), shed) for shed in forecasts.sheds)

    def table(self) -> pd.DataFrame:
        """The energies are those of the slots whose load is known."""
        rows = []
        for key, shed in self._latest.items():
            load_kwh = float(np.nansum(shed.load_kw)) * shed.step_s / 3600
            start = pd.Timestamp(shed.start_s, unit="s", tz="UTC")
            rows.append((*key, start, load_kwh + shed.shed_kwh, load_kwh, shed.shed_kwh))
        return pd.DataFrame(rows, columns=_COLUMNS)
