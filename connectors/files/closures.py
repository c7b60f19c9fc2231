"""The times that an iCalendar file's entries cover."""

from datetime import date, datetime, time, tzinfo
from pathlib import Path
from typing import Any

import icalendar
import recurring_ical_events

from ..domain.errors import InputError
from ..domain.grid import DAY_S
from ..domain.told import LONGEST_EVENT_S, MOST_EVENTS
from .options import Note
from .unpacking import decode, read_bytes

MOST_BYTES = 2_000_000
_AT_ONCE_S = 60 * DAY_S  # recurrences are counted as they are unfolded


def read_closures(path: Path, zone: tzinfo, from_s: int, until_s: int, note: Note) -> list[tuple[float, float]]:
    """The start and the end of each occurrence that touches this period. Days and floating times are in `zone`."""
    try:
        return _closures(_calendar(read_bytes(path), note), zone, from_s, until_s, note)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # the libraries raise many kinds for a damaged file
        raise InputError(f"{path}: the calendar is damaged: {str(error)[:200]!r}") from None


def _calendar(data: bytes, note: Note) -> Any:
    if len(data) > MOST_BYTES:
        raise InputError(f"a calendar may have {MOST_BYTES / 1e6:g} MB: export only the closures")
    # A line may be folded in the middle of a character.
    for fold in (b"\r\n ", b"\r\n\t"):
        data = data.replace(fold, b"")
    text = decode(data, None, note).strip()
    if not (text.upper().startswith("BEGIN:VCALENDAR") and text.upper().endswith("END:VCALENDAR")):
        raise InputError("this is not a whole iCalendar file, from BEGIN:VCALENDAR to END:VCALENDAR")
    calendar = icalendar.Calendar.from_ical(text)
    for number, entry in enumerate(calendar.walk("VEVENT")):
        _check(entry)
        entry.setdefault("UID", str(number))
    return calendar


def _check(entry: Any) -> None:
    """An entry that was passed over would be cancelled, so one that cannot be read refuses the file."""
    if "DTSTART" not in entry:
        raise InputError(f"{_title(entry)} has no start")
    for key, error in entry.errors:
        if key in (None, "DTSTART", "DTEND", "DURATION", "RRULE", "RDATE", "EXDATE", "RECURRENCE-ID"):
            raise InputError(f"{_title(entry)} cannot be read: {error[:200]!r}")
    for value in (entry[key] for key in ("DTSTART", "DTEND") if key in entry):
        if "TZID" in value.params and isinstance(value.dt, datetime) and value.dt.tzinfo is None:
            raise InputError(f"{_title(entry)} is in the unknown time zone {value.params['TZID'][:60]!r}")
    rules = entry.get("RRULE", [])
    for rule in rules if isinstance(rules, list) else [rules]:
        is_frequent = {"SECONDLY", "MINUTELY", "HOURLY"}.intersection(rule.get("FREQ", ()))
        if is_frequent or any(len(rule.get(key, ())) > 1 for key in ("BYHOUR", "BYMINUTE", "BYSECOND")):
            raise InputError(f"{_title(entry)} repeats more often than daily")


def _closures(calendar: Any, zone: tzinfo, from_s: int, until_s: int, note: Note) -> list[tuple[float, float]]:
    query, spans = recurring_ical_events.of(calendar), set[tuple[float, float]]()
    for first_s in range(from_s, until_s, _AT_ONCE_S):
        period = (datetime.fromtimestamp(time_s, zone) for time_s in (first_s, min(first_s + _AT_ONCE_S, until_s)))
        for entry in query.between(*period):
            if str(entry.get("STATUS", "")).upper() != "CANCELLED":
                start_s, end_s = (_instant_s(entry[key].dt, zone) for key in ("DTSTART", "DTEND"))
                if end_s - start_s > LONGEST_EVENT_S:
                    raise InputError(f"{_title(entry)} lasts more than {LONGEST_EVENT_S // DAY_S} days")
                spans.add((start_s, end_s))
        if len(spans) > MOST_EVENTS:
            raise InputError(f"it has more than {MOST_EVENTS:,} closures")
    closures = sorted((start_s, end_s) for start_s, end_s in spans if end_s > start_s)
    if len(closures) < len(spans):
        note(f"entries that take no time are left out: {len(spans) - len(closures)}")
    return closures


def _instant_s(moment: date, zone: tzinfo) -> float:
    if not isinstance(moment, datetime):
        moment = datetime.combine(moment, time())
    return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()


def _title(entry: Any) -> str:
    return f"the entry {str(entry.get('SUMMARY') or entry.get('UID') or '')[:60]!r}"
