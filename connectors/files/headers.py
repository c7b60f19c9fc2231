"""The names of a table's columns, from the rows just above its first time."""

import re
from collections import Counter
from typing import NamedTuple

import pandas as pd

from . import words
from .cells import Cells
from .stamps import is_date
from .units import is_other_unit, split_units, unit_named


class Header(NamedTuple):
    row: int
    names: list[str]  # with their units
    groups: list[str]  # what a row of merged cells above says of each, if the names need that

    @property
    def full_names(self) -> list[str]:
        groups = self.groups or [""] * len(self.names)
        return [f"{group} {name}".strip() for group, name in zip(groups, self.names, strict=True)]


def find_header(cells: Cells, rows: range, time_column: int, width: int) -> Header | None:
    """The fullest of the last three of these rows. Rows below it hold units."""
    above = {index: cells.row(index) for index in rows[-3:]}
    named = [index for index, row in above.items() if not _is_units(row[time_column + 1 :] or row[:time_column])]
    fullness = {index: sum(map(bool, above[index][:width])) for index in above}
    # A row of units under nothing but a title is itself the header, as in `time,kWh`.
    named = [index for index in named if fullness[index] >= width - 1 and len(above[index]) > 1] or list(above)
    last = rows.stop - 1
    if fullness.get(last, 0) > 1 and names_times("".join(above[last][time_column : time_column + 1])):
        named = [last]
    row = max(reversed(named), key=lambda index: fullness[index], default=None)
    if row is None or (fullness[row] < width - 1 and len(above[row]) < 2):
        return None
    return Header(row, _with_units(above, row), _groups(above[row], above.get(row - 1, [])))


def names_times(cell: str) -> bool:
    return any(pattern.search(words.fold(cell)) for pattern in (words.TIME, words.START, words.END))


def has_numbers(row: list[str]) -> bool:
    return any(re.fullmatch(r"[-+]?[.,\d]*\d", cell) and not is_date(cell) for cell in row)


def _is_units(cells: list[str]) -> bool:
    return all(
        not cell.strip("-–[]() ") or unit_named(cell) or (is_other_unit(cell) and len(cell) < 9) for cell in cells
    )


def _groups(names: list[str], upper: list[str]) -> list[str]:
    repeats = Counter(filter(None, names))
    are_grouped = any(repeats[name] > 1 for name in names[: len(upper) - 1])
    only_units = len(upper) >= len(names) > 1 and _is_units(names[1:]) and not words.TIME.search(words.fold(upper[0]))
    if len(upper) > 1 and (are_grouped or (only_units and not upper[0])):
        return pd.Series([cell or None for cell in upper + [""] * len(names)]).ffill().fillna("").tolist()[: len(names)]
    return []


def _with_units(above: dict[int, list[str]], header: int) -> list[str]:
    names = list(above[header])
    for index in above:
        if index > header and len(above[index]) <= len(names):
            units = [unit for _, unit in split_units(names)]
            for position, cell in enumerate(above[index]):
                if cell.strip("-–[]() ") and not units[position]:
                    names[position] = f"{names[position]} ({cell.strip('[]()')})" if names[position] else cell
    return names
