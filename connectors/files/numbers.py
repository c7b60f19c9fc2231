"""Numbers as people write them: either decimal mark, marks between thousands, a unit after them."""

import functools
import math
import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ..domain.account import WARNING
from ..domain.errors import InputError
from .options import Decimal, Note
from .table import Table
from .units import Unit, is_unit, unit_named

_NO_VALUE = re.compile(
    r"[-–—?*.x/]*|[-+]?(?:nan|inf(?:inity)?)|<?n[./]?[ad]\.?>?"
    r"|null|none|nil|unknown|unavailable|missing|no data|#.*|\\n",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"'?([-+]?[.,]?\d(?:[\d.,' ]*\d)?[.,]?(?:[eE][-+]?\d+)?)\s*([^\d\s:+-][^\d:]{0,9}\d?)?")
_PLAIN = re.compile(r"(?:-?\d{1,20}(?:\.\d{1,20})?(?: |$)){4}")
_SHAPES: dict[Decimal, str] = {
    "point": r"[-+]?(?:\d*|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?(?:[eE][-+]?\d+)?",
    "comma": r"[-+]?(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?(?:[eE][-+]?\d+)?",
}
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}(\s*[^\d.,\s].*)?$"
_TOO_LARGE = 1e30  # loggers write the largest float for no value
_FILLERS = (-999, -999.9, -9999, -99_999, -999_999)  # unless other values come near them
_SIGNS = str.maketrans({"−": "-", "–": "-", "\u2019": "'"})


class _Number(NamedTuple):
    readings: dict[Decimal, float]  # under each decimal mark that it can be read with
    suffix: str


@functools.lru_cache(maxsize=1 << 16)
def _parse(cell: str) -> _Number | None:
    text = unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    if text.endswith((")", "-")):  # accountants' negatives
        text = re.sub(r"^\(([\d.,' ]+)\)$|^([\d.,' ]+)-$", r"-\1\2", text)
    match = _NUMBER.fullmatch(text) if len(text) < 60 else None
    if not match:
        return None
    digits = re.sub(r"[ '](?=\d{3}(?!\d))", "", match[1])
    plain = {"point": digits.replace(",", ""), "comma": digits.replace(".", "").replace(",", ".")}
    readings = {mark: float(plain[mark]) for mark, shape in _SHAPES.items() if re.fullmatch(shape, digits)}
    return _Number(readings, match[2] or "") if readings else None


def is_numeric(sample: list[str]) -> bool:
    """Whether a column with these cells holds numbers, or nothing at all."""
    if len(sample) >= 4 and _PLAIN.fullmatch(" ".join(sample[:4])):
        return True
    filled = [cell for cell in sample if not _NO_VALUE.fullmatch(cell)]
    count = 0
    for cell in filled:
        if number := _parse(cell):  # `12 kWh` and `0.5 E` are numbers, but `1SAG1` is a name
            count += not number.suffix or is_unit(number.suffix) or bool(re.search(r"[.,]\d|\d ", cell))
        if count * 2 >= min(len(filled), 8):
            return True
    return not filled


def _proven_mark(cells: list[str]) -> Decimal | None:
    for cell in cells:
        number = _parse(cell)
        if number and len(number.readings) == 1:
            return next(iter(number.readings))
    return None


class NumberReader:
    """Reads the given columns of a table. A column that does not show its decimal mark takes that of the others."""

    def __init__(self, table: Table, columns: list[int], decimal: Decimal | None, note: Note) -> None:
        self._table, self._given, self._note = table, decimal, note
        texts = [index for index in columns if table.is_text(index)]
        self._marks = {index: decimal or _proven_mark(table.samples[index]) for index in texts}
        self._usual = decimal or next(filter(None, self._marks.values()), None) or self._settle_mark(texts)
        if {"point", "comma"} <= set(self._marks.values()):  # the others say nothing of a column, then
            self._marks = {index: mark or self._settle_mark([index]) for index, mark in self._marks.items()}
        self._complaints = 0
        if self._usual == "comma":
            note("numbers have a decimal comma" + ("" if decimal else " (--decimal overrides this)"))

    def _settle_mark(self, columns: list[int]) -> Decimal:
        """Search every cell, as the samples had only whole numbers and the likes of 1.234."""
        cells = pa.chunked_array([self._table.columns[index] for index in columns], pa.string())
        marked = cells.filter(pc.match_substring_regex(cells, r"[.,]\d")).unique()
        is_open = pc.match_substring_regex(marked, _EITHER)
        proven = _proven_mark(marked.filter(pc.invert(is_open)).to_pylist())
        unsettled = marked.filter(is_open)
        if proven or not len(unsettled):
            return proven or "point"
        example, separator = unsettled[0].as_py(), self._table.separator
        if "." in example and separator == ",":
            return "point"
        # Among values such as 987, a 1.234 may well be a little more than a thousand.
        has_hundreds = pc.any(pc.match_substring_regex(cells, r"^-?\d{3}$")).as_py()
        if not has_hundreds and ("," in example) == (separator == ";"):
            self._note(f"{WARNING}the mark in {example!r} is read as a decimal mark (--decimal overrides this)")
            return "comma" if "," in example else "point"
        raise InputError(
            f"the mark in {example!r} may be a decimal mark or may separate thousands, and no other value shows which: "
            "pass --decimal point or --decimal comma"
        )

    def read(self, index: int) -> NDArray[np.float64]:
        """The column's values, with NaN for every cell that has none."""
        column, mark = self._table.columns[index], self._marks.get(index) or self._usual
        try:
            if self._table.is_text(index) and mark == "comma":
                column = pc.replace_substring(pc.replace_substring(column, ".", "_"), ",", ".")
            values = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            values = self._read_each(index, mark)
        values = np.where(np.abs(values) < _TOO_LARGE, values, np.nan)
        lowest = np.fmin.reduce(values, initial=0)
        if lowest in _FILLERS and not ((values > lowest) & (values < lowest / 10)).any():
            self._note(f"{lowest:g} is read as a mark for no value")
            values[values == lowest] = np.nan
        return values

    def _read_each(self, index: int, mark: Decimal) -> NDArray[np.float64]:
        codes, texts = self._table.distinct(index)
        values, unread = np.full(len(texts), np.nan), np.zeros(len(texts), dtype=bool)
        unit, suffix = self.unit(index), self.suffix(index)
        mark = self._given or self._checked_mark(index, mark, codes, texts)
        for code, text in enumerate(texts):
            number = _parse(text)
            own = unit_named(number.suffix) if number and number.suffix else None
            if number is None or (number.suffix not in ("", suffix) and not own):
                unread[code] = not _NO_VALUE.fullmatch(text)
                continue
            if mark not in number.readings and self._given:
                raise InputError(f"{self._place(index, codes == code)} does not fit --decimal {mark}")
            values[code] = number.readings.get(mark, next(iter(number.readings.values())))
            if own and own != unit:
                if not unit or own.is_power != unit.is_power:
                    raise InputError(f"{self._place(index, codes == code)} is in another unit than its column")
                values[code] *= unit.per_kilo / own.per_kilo
        if unread.any():
            self._complaints += 1
            if self._complaints <= 5:
                rows = unread[codes]
                self._note(f"{self._place(index, rows)} is not a number: unknown ({rows.sum()} such in the column)")
            elif self._complaints == 6:
                self._note("more columns have cells that are not numbers, which are unknown too")
        return values[codes]

    def _checked_mark(self, index: int, mark: Decimal, codes: NDArray[np.int64], texts: list[str]) -> Decimal:
        """Dropping the mark of 700.123 makes it a thousand times larger, so the column itself must bear that out."""
        numbers = {code: number.readings for code, text in enumerate(texts) if (number := _parse(text))}
        shown = {next(iter(readings)) for readings in numbers.values() if len(readings) == 1}
        if len(shown) == 1:
            return shown.pop()
        sizes = {code: abs(readings[mark]) for code, readings in numbers.items() if mark in readings}
        grouped = [code for code, size in sizes.items() if size > min(map(abs, numbers[code].values()))]
        if not grouped or (mark == "point" and self._table.separator == ","):
            return mark
        # 987 beside 1.234
        passes_a_thousand = (
            any(100 <= size < 1000 for size in sizes.values()) and min(map(sizes.__getitem__, grouped)) < 2000
        )
        if passes_a_thousand and not shown:
            return mark
        raise InputError(
            f"{self._place(index, codes == grouped[0])} has a mark between thousands, or another decimal mark than "
            f"other values: pass --decimal {mark} for the first, or save the file with one decimal mark"
        )

    def _place(self, index: int, rows: NDArray[np.bool_]) -> str:
        table, row = self._table, int(rows.argmax())
        return f"{table.cell(index, row)[:40]!r} in line {table.lines[row]}, column {table.names[index]!r},"

    def suffix(self, index: int) -> str:
        """What follows the number in most of the column's cells, such as `kWh`."""
        sample = self._table.samples[index]
        if not any(cell[-1:].isalpha() or cell[-1:] in "%€³²" for cell in sample):
            return ""
        suffixes = [number.suffix for number in map(_parse, sample) if number]
        return max(suffixes, key=suffixes.count, default="")

    def unit(self, index: int) -> Unit | None:
        return unit_named(self.suffix(index))


def to_float(text: str) -> float:
    """One number of a format whose values never have marks between thousands."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return math.nan
    return value if abs(value) < _TOO_LARGE else math.nan
