"""What users can say about a file that does not say it itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from ..domain.readings import Kind

Note = Callable[[str], None]
Stamps = Literal["start", "end"]
DateOrder = Literal["dmy", "mdy", "ymd"]
Decimal = Literal["point", "comma"]


@dataclass(frozen=True)
class FileOptions:
    """Each field overrides what would be read from the file. None leaves it to the file."""

    unit: str | None = None
    kind: Kind | None = None
    stamps: Stamps | None = None
    date_order: DateOrder | None = None
    decimal: Decimal | None = None
    encoding: str | None = None
    sheet: str | None = None
    columns: Sequence[str] | None = None
    join: Sequence[str] | None = None  # sums such as `house=a+b-c`
    split: bool | None = None  # every column is a meter
    factor: float | None = None
    by_name: bool = False  # the numbers have no say in what the meters are, so each piece of a stream gives the same
