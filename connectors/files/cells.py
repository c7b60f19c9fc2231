"""Rows of text cells, from delimited text or a sheet, before anything is known of their meaning."""

import csv
import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ..domain.errors import InputError
from . import limits

Column = Any  # a pyarrow array of text or of float64, with null for an empty cell

_SEPARATORS = "\t;|,"  # a comma comes last, as it may be the decimal mark of a file with any other separator
_PADDING = " \t\xa0\u202f\u200b"


@dataclass(frozen=True)
class Cells:
    """Rows that are not empty, and may differ in length, in one flat array."""

    flat: Column
    firsts: NDArray[np.int64]  # (row,) where each row begins in `flat`
    widths: NDArray[np.int64]  # (row,) up to the last cell that is filled
    spans: NDArray[np.int64]  # (row,) with the empty cells at its end
    lines: NDArray[np.int64]  # (row,) as an editor numbers them
    separator: str = ""

    @classmethod
    def from_lists(cls, rows: Column, lines: NDArray[np.int64], separator: str = "") -> Self:
        flat = pc.utf8_trim(rows.flatten(), _PADDING)
        if pc.any(pc.match_substring(flat, "\xa0")).as_py():
            flat = pc.replace_substring(flat, "\xa0", " ")
        if pc.any(pc.starts_with(flat, '="')).as_py():  # how exports keep a spreadsheet from rounding a long id
            flat = pc.replace_substring_regex(flat, '^="(.*)"$', r"\1")
        filled = pc.not_equal(flat, "")
        offsets = rows.offsets.to_numpy().astype(np.int64)
        positions = np.append(-1, np.flatnonzero(filled.to_numpy(zero_copy_only=False)))
        widths = positions[np.searchsorted(positions, offsets[1:]) - 1] - offsets[:-1] + 1
        kept = widths > 0
        limits.check_shape(1, int(widths.max(initial=0)))
        flat = pc.if_else(filled, flat, None)
        return cls(flat, offsets[:-1][kept], widths[kept], np.diff(offsets)[kept], lines[kept], separator)

    @classmethod
    def from_rows(cls, rows: Iterable[tuple[int, Sequence[str]]], separator: str = "") -> Self:
        """From pairs of a line number and cells, a batch at a time so that few Python strings are alive at once."""
        pending = iter(rows)
        batches, lines = [pa.array([], pa.list_(pa.string()))], []
        while batch := list(itertools.islice(pending, 1000)):
            lines += [line for line, _ in batch]
            batches.append(pa.array([row for _, row in batch], pa.list_(pa.string())))
        return cls.from_lists(pa.concat_arrays(batches), np.array(lines, dtype=np.int64), separator)

    def __len__(self) -> int:
        return len(self.firsts)

    def row(self, index: int) -> list[str]:
        return [cell or "" for cell in self.flat.slice(self.firsts[index], self.widths[index]).to_pylist()]

    def transposed(self, first: int) -> Self:
        """The rows from `first` on as columns. Lines then count the former columns."""
        rows, width = np.arange(first, len(self)), int(self.widths[first:].max())
        limits.check_shape(width, len(rows))
        positions = np.arange(width)[:, None]
        indices = pa.array((self.firsts[rows] + positions).ravel(), mask=(positions >= self.widths[rows]).ravel())
        offsets = pa.array(np.arange(width + 1) * len(rows), pa.int32())
        lists = pa.ListArray.from_arrays(offsets, pc.fill_null(self.flat.take(indices), ""))
        return self.from_lists(lists, np.arange(1, width + 1), self.separator)

    def column(self, index: int | NDArray[np.int64], rows: slice | NDArray[np.int64]) -> Column:
        return self.flat.take(pa.array(self.firsts[rows] + index, mask=self.widths[rows] <= index))


def split_text(text: str) -> Cells:
    declared = re.match(r'\s*"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE)
    if declared:
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    separator = declared[1] if declared else _find_separator(text)
    rows = text.count("\n") + 1
    full_rows = max(1, rows - text.endswith("\n"))
    limits.check_shape(full_rows, 1)
    if separator == " ":
        is_aligned = re.search(r"\S {2,}\S", text[:10_000])
        text, separator = _replaced(text, " {2,}", "\t") if is_aligned else text.replace(" ", "\t"), "\t"
    if text.count(separator) + full_rows > limits.scaled(limits.MAX_CELLS):
        # A spreadsheet fills every row with separators as far as its last stray cell.
        text = _replaced(text, f"\\x{{{ord(separator):x}}}+\n", "\n")
    limits.check_count(text.count(separator) + full_rows, limits.MAX_CELLS, "cells")
    if '"' not in text:
        lines = pc.split_pattern(pa.array([text]), "\n").flatten()
        return Cells.from_lists(pc.split_pattern(lines, separator), np.arange(1, rows + 1), separator)
    return Cells.from_rows(_quoted_rows(text, separator), separator)


def _replaced(text: str, pattern: str, replacement: str) -> str:
    """`re.sub` would hold a string for every match."""
    return str(pc.replace_substring_regex(pa.array([text]), pattern, replacement)[0].as_py())


def _quoted_rows(text: str, separator: str) -> Iterable[tuple[int, list[str]]]:
    # Spaces after a closing quote are harmless. Without them, strict parsing finds a quote that swallows rows.
    padded = re.compile(f'" +(?=[{re.escape(separator)}\n])')
    lines = (padded.sub('"', line[0]) for line in re.finditer(r".*\n|.+", text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} has a quotation mark that is stray or never closed ({error})") from None


def _find_separator(text: str) -> str:
    head = re.sub(r'"[^"\n]*"', "0", text[:1_000_000]).split("\n", 300)[:300]
    lines = [line for line in head if re.search(r"\d", line)] or head
    counts = {separator: sum(separator in line.strip(" ") for line in lines) for separator in _SEPARATORS}
    most = max(counts.values())
    if most * 4 < len(lines):
        return " "
    return next(separator for separator in _SEPARATORS if counts[separator] >= 0.7 * most)
