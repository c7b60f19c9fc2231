"""Screening a history, for `metercast screen`."""

import numpy as np
import pandas as pd
import torch
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from ...connectors.domain.errors import InputError
from ...connectors.domain.forecasts import LABELS
from ...connectors.domain.slots import LoadTable
from ...models.fleet.screening import DAYS, FIGURES, screen
from ..past.series import measured_series

_HOURS = 24 * DAYS


def screen_loads(hourly: LoadTable) -> pd.DataFrame:
    """FIGURES for each meter and group, over the four weeks up to its last measured hour."""
    names, kw = measured_series(hourly)
    padded = np.concatenate([np.full((_HOURS, len(names)), np.nan), kw])
    ends = len(padded) - np.isnan(padded[::-1]).argmin(0)
    recent = np.take_along_axis(padded, ends + np.arange(-_HOURS, 0)[:, None], 0)
    table = pd.DataFrame(
        screen(torch.tensor(recent.T, dtype=torch.float32)).numpy(), pd.Index(names, name="meter"), FIGURES
    )
    if table["category"].isna().all():
        raise InputError("no meter has five days of measured hours and a mean load other than 0")
    table["category"] = table["category"].map(dict(enumerate(LABELS["category"])))
    table["network_worthwhile"] = table["network_worthwhile"].astype("boolean")
    return table.sort_index()


def print_table(table: pd.DataFrame) -> None:
    numbers = (Column(title, justify="right") for title in ("CV-obs.\n%", "Diurnal\nstrength", "Expected\nCV %"))
    printed = Table(
        Column("Meter", overflow="fold"),
        *numbers,
        Column("Category", no_wrap=True),
        "Network\npays",
        box=None,
        pad_edge=False,
    )
    for meter, observation, strength, category, expected, pays in table.itertuples():
        if pd.isna(category):
            printed.add_row(Text(meter), "-", "-", "-", "too little load")
        else:
            figures = f"{observation:.0f}", f"{strength:.1f}", f"{expected:.1f}"
            printed.add_row(Text(meter), *figures, category, "yes" if pays else "no")
    Console().print(printed)
