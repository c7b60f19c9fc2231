"""Columns that speak of the values beside them: a status, a remark, or a factor."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from . import words
from .numbers import NumberReader, is_numeric
from .options import FileOptions
from .table import Table
from .units import split_unit

_MOST_REMARKS = 200  # different ones are looked at, in a column whose header does not say what it is
_NEGATED = re.compile(r"\b(?:not|non|niet|nicht|no)\b \w")


class Marks:
    """A mark that is named after a column, or repeats after each, is that column's. Any other is the whole row's."""

    def __init__(self, table: Table, taken: set[int], options: FileOptions) -> None:
        self._table, self._decimal = table, options.decimal
        wanted = {name.strip().casefold() for name in options.columns or ()}
        self.statuses: list[int] = []
        self.factors: list[int] = []
        numbers = []
        for index, (name, sample) in enumerate(zip(table.folded, table.samples, strict=True)):
            is_named = words.STATUS.search(name) or words.REMARK.search(name)
            if not is_numeric(sample):
                if is_named or (index not in taken and _holds_remarks(table, index)):
                    self.statuses.append(index)
            elif index in taken or table.names[index].casefold() in wanted:
                continue
            elif is_named and (not sample or (_asks_if_estimated(name) and set(sample) <= {"0", "1"})):
                self.statuses.append(index)
            elif sample and words.FACTOR.fullmatch(name) and not _is_power_factor(table, sample):
                self.factors.append(index)
            else:
                numbers.append(index)
        named = [index for index in self.statuses if words.STATUS.search(table.folded[index])]
        self._owned = {**_owners(table, named, numbers), **_owners(table, self.factors, numbers)}
        self._shared = [index for index in self.statuses + self.factors if index not in self._owned]
        self._own: dict[int, list[int]] = defaultdict(list)
        for mark, columns in self._owned.items():
            for column in columns:
                self._own[column].append(mark)
        self._flags: dict[tuple[tuple[int, ...], re.Pattern[str]], NDArray[np.bool_]] = {}

    def rows(self, column: int, pattern: re.Pattern[str]) -> NDArray[np.bool_]:
        """Where a status or a remark says this of the column's value."""
        marks = tuple(mark for mark in self._shared + self._own.get(column, []) if mark not in self.factors)
        if (marks, pattern) not in self._flags:
            flagged = np.zeros(len(self._table), dtype=bool)
            for mark in marks:
                codes, texts = self._table.distinct(mark)
                flagged |= np.array([self._says(mark, words.fold(text), pattern) for text in texts])[codes]
            self._flags[marks, pattern] = flagged
        return self._flags[marks, pattern]

    def _says(self, mark: int, text: str, pattern: re.Pattern[str]) -> bool:
        name = self._table.folded[mark]
        if pattern is not words.ESTIMATED:
            return bool(pattern.search(text))
        if _asks_if_estimated(name) and words.YES.fullmatch(text):
            return True
        if words.STATUS.search(name) and (words.ESTIMATED_CODES.fullmatch(text) or (text == "s" and "quality" in name)):
            return True
        return bool(pattern.search(text)) and not _NEGATED.search(text)

    def factor(self, column: int) -> tuple[str, NDArray[np.float64]] | None:
        """The name and the values of the column's factor. An empty cell repeats the one above."""
        mark = next((mark for mark in self._own.get(column, []) + self._shared if mark in self.factors), None)
        if mark is None:
            return None
        values = NumberReader(self._table, [mark], self._decimal, lambda _: None).read(mark)
        filled = pd.Series(values).replace(0, np.nan).ffill().fillna(1.0)
        return self._table.names[mark], np.asarray(filled, dtype=np.float64)


def _holds_remarks(table: Table, index: int) -> bool:
    texts = table.columns[index].drop_null().unique()[:_MOST_REMARKS].to_pylist()
    patterns = (words.ESTIMATED, words.MISSING, words.NO_USE)
    return any(pattern.search(words.fold(str(text))) for text in texts for pattern in patterns)


def _asks_if_estimated(header: str) -> bool:
    return bool(words.ESTIMATED.search(header))


def _is_power_factor(table: Table, sample: list[str]) -> bool:
    """A device's log calls it `Factor` too, and it changes from row to row or stands beside a voltage."""
    is_cosine = all(re.fullmatch(r"-?(?:0(?:[.,][1-9]\d*|[.,]0+)?|1(?:[.,]0*)?)", cell) for cell in sample)
    return len(set(sample)) > 4 or (is_cosine and any(re.search(r"\bvolt|apparent", name) for name in table.folded))


def _owners(table: Table, marks: list[int], numbers: list[int]) -> dict[int, list[int]]:
    if not marks:
        return {}
    by_name = defaultdict(list)
    for index in numbers:
        by_name[words.fold(split_unit(table.names[index])[0])].append(index)
    owned = {
        mark: by_name[name]
        for mark in marks
        if (name := words.STATUS.sub("", table.folded[mark]).strip()) in by_name and name
    }
    before = np.searchsorted(numbers, marks)
    if len(set(before.tolist())) > 1 and before[0]:
        edges = np.unique(np.append(before, 0))
        for mark, end in zip(marks, before, strict=True):
            owned.setdefault(mark, numbers[edges[np.searchsorted(edges, end) - 1] : end])
    return owned
