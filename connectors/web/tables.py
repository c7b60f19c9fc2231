"""Any table of the API as CSV. A route takes `csv: Csv`, and answers `csv.of(columns, rows)` if it is not None."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from fastapi import Depends, Header, HTTPException, Query, Request, Response
from pydantic import BaseModel

from ..domain.ids import as_text

AS_CSV: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {}}}}  # for a route's `responses`


@dataclass(frozen=True)
class CsvWriter:
    name: str
    zone: tzinfo

    def of(self, columns: Sequence[str], rows: Iterable[Iterable[object]]) -> Response:
        """Cells are text, numbers, booleans, dates, aware datetimes or None."""
        lines = (",".join(map(self._cell, row)) for row in rows)
        text = "\r\n".join([",".join(columns), *lines, ""])
        # Without a byte order mark, Excel reads anything but ASCII in the computer's own code page.
        body = text.encode("ascii" if text.isascii() else "utf-8-sig")
        headers = {"Content-Disposition": f'attachment; filename="{self.name}.csv"'}
        return Response(body, media_type="text/csv", headers=headers)

    def of_models(self, kind: type[BaseModel], rows: Iterable[BaseModel]) -> Response:
        """A column for each field."""
        return self.of(list(kind.model_fields), (dict(row).values() for row in rows))

    def _cell(self, value: object) -> str:
        if value is None or (isinstance(value, float) and not math.isfinite(value)):
            return ""
        if isinstance(value, str):
            return '"' + as_text(value).replace('"', '""') + '"'
        if isinstance(value, datetime):
            return f"{value.astimezone(self.zone):%Y-%m-%d %H:%M:%S}"
        return value.isoformat() if isinstance(value, date) else str(value).lower()


def by_slot(start: datetime, step_s: int, lists: Mapping[str, Sequence[object]]) -> Iterator[tuple[object, ...]]:
    """Rows of a slot's start, and its item of each list."""
    for slot, values in enumerate(zip(*lists.values(), strict=True)):
        yield start + timedelta(seconds=slot * step_s), *values


def _writer(
    request: Request,
    format_: Annotated[
        Literal["json", "csv"] | None, Query(alias="format", description="`csv` gives a table for a spreadsheet.")
    ] = None,
    timezone: Annotated[str, Query(max_length=64, description="That of the times in CSV: Europe/Berlin.")] = "UTC",
    accept: Annotated[str, Header(include_in_schema=False)] = "",
) -> CsvWriter | None:
    if format_ == "json" or not (format_ or re.match(r"\s*text/csv\b", accept, re.IGNORECASE)):
        return None
    try:
        zone = UTC if timezone == "UTC" else ZoneInfo(timezone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise HTTPException(422, f"unknown time zone {timezone!r}: write it like Europe/Berlin") from None
    return CsvWriter(request.scope["route"].path.rpartition("/")[2], zone)


Csv = Annotated[CsvWriter | None, Depends(_writer)]
