"""Which columns of a table hold loads, whose they are, and in what unit."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..domain.errors import InputError, listed
from ..domain.readings import Kind
from . import limits, words
from .numbers import NumberReader, is_numeric
from .options import FileOptions, Note
from .rows import Keys, Series
from .table import Table
from .timeline import Timeline
from .units import Unit, is_other_unit, split_unit, split_units, unit_named


@dataclass
class Source:
    """One column of one series, as more becomes known of it."""

    series: int
    owner: str
    name: str
    unit: Unit | None
    values: NDArray[np.float64]
    kind: Kind = "interval"

    @property
    def title(self) -> str:
        return f"{self.owner} {self.name}".strip()


def flagged_rows(table: Table, pattern: re.Pattern[str]) -> NDArray[np.bool_]:
    """The rows where a status or a remark says so."""
    flagged = np.zeros(len(table), dtype=bool)
    for index, name in enumerate(table.folded):
        if table.is_text(index) and (words.STATUS.search(name) or words.REMARK.search(name)):
            codes, texts = table.distinct(index)
            says = [
                pattern.search(text) and not re.search(r"\b(?:not|non|niet|nicht)\b", text)
                for text in map(words.fold, texts)
            ]
            flagged |= np.array(list(map(bool, says)))[codes]
    return flagged


def find_sources(
    timeline: Timeline, keys: Keys, all_series: list[Series], options: FileOptions, note: Note
) -> list[Source]:
    table = timeline.table
    taken = timeline.columns | set(keys.columns)
    columns = _choose_columns(table, taken, options.columns)
    headers = dict(zip(columns, split_units([table.names[index] for index in columns]), strict=True))
    if not options.columns:
        columns = _likely_loads(table, headers, is_long=bool(keys.meter or keys.register or keys.unit is not None))
    numbers = NumberReader(table, columns, options.decimal, note)
    columns = [index for index in columns if options.columns or not is_other_unit(numbers.suffix(index))]
    used = taken.difference(keys.spare).union(columns)
    unused = [name for index, name in enumerate(table.names) if index not in used and table.samples[index]]
    if not columns:
        raise InputError(f"found no column of loads among {listed(table.names)}: if one is, name it with --column")
    if unused := [name for name in unused if not words.STATUS.search(words.fold(name))]:
        note(f"ignored the columns {listed(unused)}" + ("" if options.columns else " (--column chooses what to read)"))

    limits.check_count(len(all_series) * len(columns), limits.MAX_COLUMNS, "series")
    no_use = flagged_rows(table, words.NO_USE)
    values = {index: numbers.read(index) for index in columns}
    for column in values.values():
        column[no_use & np.isnan(column)] = 0
    sources, others = [], []
    owners = [
        "/".join(filter(None, (table.cell(index, series.rows[0]).removesuffix(".0") for index in keys.meter)))
        for series in all_series
    ]
    for number, (owner, (_, owner_unit)) in enumerate(zip(owners, split_units(owners), strict=True)):
        row = all_series[number].rows[0]
        register, register_unit = split_unit(_register_name([table.cell(index, row) for index in keys.register]))
        stated = "" if keys.unit is None else table.cell(keys.unit, row)
        key_unit = unit_named(stated) or register_unit or owner_unit
        is_fit = (not stated or unit_named(stated)) and _is_load(register, bool(key_unit))
        is_fit = is_fit and not words.OTHER_FUEL.search(words.fold(register))
        if not is_fit or ("." in owner and not _is_load(owner, bool(key_unit))):
            others.append(f"{owner} {register} {stated}".strip())
            continue
        for index in columns:
            header, unit = headers[index]
            is_plain = register and (len(columns) == 1 and not words.EXPORT.search(words.fold(header)))
            name = register if is_plain else f"{header} {register}".strip()
            unit = numbers.unit(index) or unit_named(stated) or unit or key_unit
            sources.append(Source(number, owner, name, unit, values[index]))
    if others:
        note(f"left out {listed(others)}: not electricity")
    if not sources:
        raise InputError(f"found no electric load among {listed(others)}")
    return sources


def _register_name(cells: list[str]) -> str:
    """Australian retailers keep the suffixes of NEM12: E1 and E2 are import, and B1 is export."""
    for cell in cells:
        if suffix := re.fullmatch(r"(?:\w+#)?([EB])(\d)", cell):
            return f"{'import' if suffix[1] == 'E' else 'export'} register {suffix[2]}"
    return " ".join(cells).strip()


def _likely_loads(table: Table, headers: dict[int, tuple[str, Unit | None]], is_long: bool) -> list[int]:
    """Where some columns say that they are loads, those that say nothing are not."""
    names = {i: table.names[i] for i in headers}
    if any(re.search(r"(?<![/\w])m[124-9]\b", name, re.IGNORECASE) for name in names.values()):
        # Beside `M1` or `M2`, `M3` is the third meter and not cubic metres.
        names = {i: re.sub(r"(?<![(\[])\bm3\b", "meter", name, flags=re.IGNORECASE) for i, name in names.items()}
    columns = [i for i in headers if (names[i] or len(headers) == 1) and _is_load(names[i], bool(headers[i][1]))]

    def saying(*patterns: re.Pattern[str]) -> set[int]:
        return {i for i in columns if table.samples[i] and any(pattern.search(table.folded[i]) for pattern in patterns)}

    sure = {index for index in columns if headers[index][1]}
    if is_long and not sure:
        sure = saying(words.VALUE)
    if sure and (is_long or len(sure) * 4 >= len(columns)):
        columns = sorted(sure | saying(words.IMPORT, words.EXPORT))
    main = [i for i in columns if not _is_extreme(headers[i][0]) and not words.SELF_USE.search(table.folded[i])]
    return main or columns


def _is_extreme(header: str) -> bool:
    """`L1 max` or `minimum power`, but not Max's flat."""
    text = words.fold(header)
    for pattern in (words.GENERIC, words.POWER, words.PHASE, words.IMPORT, words.EXPORT):
        text = pattern.sub("", text)
    return bool(words.EXTREME.fullmatch(text.strip())) and text.strip() != words.fold(header)


def _choose_columns(table: Table, taken: set[int], wanted: Sequence[str] | None) -> list[int]:
    """The columns of numbers, or those of them that the user named."""
    numeric = [i for i, sample in enumerate(table.samples) if i not in taken and is_numeric(sample)]
    if not wanted:
        return [index for index in numeric if table.names[index] or table.samples[index]]
    chosen = []
    for name in wanted:
        spellings = {index: (table.names[index], split_unit(table.names[index])[0]) for index in numeric}
        found = [index for index in numeric if name.strip().casefold() in map(str.casefold, spellings[index])]
        if not found:
            names = [table.names[index] for index in numeric]
            nearest = difflib.get_close_matches(name, names, n=5, cutoff=0)
            raise InputError(f"--column {name!r} is not a column of numbers here: the nearest are {nearest}")
        chosen += found
    return sorted(set(chosen))


def _is_load(name: str, has_unit: bool) -> bool:
    """Whether a series of this name can be a load, rather than a price, a voltage, a row number or the like."""
    folded = words.fold(name)
    if is_other_unit(name):
        return False
    if has_unit:
        bare = words.IMPORT.sub("", words.GENERIC.sub("", folded)).strip()
        return not words.OTHER_FUEL.fullmatch(bare) and not words.NOT_ACTIVE.search(folded)
    is_other = words.OTHER_QUANTITY.search(folded) or words.OTHER_COLUMN.fullmatch(folded)
    return not (is_other or words.STATUS.fullmatch(folded) or words.REMARK.fullmatch(folded))
