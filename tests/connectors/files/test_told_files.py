import math
from datetime import date
from zoneinfo import ZoneInfo

import openpyxl
import pandas as pd
import pytest

from metercast.agent.engine.feeding import AHEAD_S
from metercast.agent.past.told import read_told
from metercast.connectors.domain.errors import InputError
from metercast.connectors.domain.grid import iso
from metercast.connectors.domain.told import Event, Input, Told
from metercast.connectors.files.closures import read_closures

T0, HOUR, DAY = 1_772_409_600, 3600, 86_400  # 2026-03-02T00:00:00Z
EVENTS = "meter,kind,start,end\n"


def read(events=None, inputs=None, zone=None, notes=None):
    events, inputs = (one.encode() if isinstance(one, str) else one for one in (events, inputs))
    return read_told(events, inputs, timezone=zone, note=([] if notes is None else notes).append)


def test_single_rows_are_known_in_advance_and_a_date_as_the_end_includes_its_day():
    notes = []
    told = read(EVENTS + "a/b,Away,2026-03-02,2026-03-02", "time,price\n2026-03-02 02:00,0.3", "Europe/Berlin", notes)
    assert told == [
        Told(T0 - HOUR - AHEAD_S, Event("a/b", "away-2026-03-01T23:00:00Z", "away", T0 - HOUR, T0 + 23 * HOUR)),
        Told(T0 + HOUR - AHEAD_S, Input("price", "", T0 + HOUR, 0.3)),
    ]
    assert sum("known in advance" in note for note in notes) == 2


def test_items_come_in_the_order_in_which_they_became_known():
    events = "meter;kind;start;end;id;declared\n7;cancel;;;x;2026-03-02T03:00Z\n"
    events += "7;ignore;2026-03-02T00:00Z;2026-03-02T02:00+01:00;x;2026-03-02T01:30Z\n"
    inputs = "available,time,a/b:set point,open\n2026-03-02T02:00Z,2026-03-03T00:00Z,21,\n"
    inputs += "2026-03-02T01:00Z,2026-03-03T00:00Z,20,on\n2026-03-02T04:00Z,2026-03-03T00:00Z,,unknown\n"
    *told, last = read(events, inputs)
    assert told == [
        Told(T0 + HOUR, Input("set point", "a/b", T0 + DAY, 20)),
        Told(T0 + HOUR, Input("open", "", T0 + DAY, 1)),
        Told(T0 + 1.5 * HOUR, Event("7", "x", "ignore", T0, T0 + HOUR)),
        Told(T0 + 2 * HOUR, Input("set point", "a/b", T0 + DAY, 21)),
        Told(T0 + 3 * HOUR, Event("7", "x", "cancel")),
    ]
    assert math.isnan(last.item.value)


def test_frames_and_workbooks_are_read_like_text(tmp_path):
    times = pd.date_range("2026-03-02", periods=2, freq="h", tz="UTC")
    events = pd.DataFrame({"meter": ["a"], "kind": "closed", "start": times[:1], "end": date(2026, 3, 3)})
    inputs = pd.DataFrame({"price": [1.5, 2], "available": times - pd.Timedelta("1h")}, times)
    closed = Event("a", "closed-2026-03-02T00:00:00Z", "closed", T0, T0 + 2 * DAY)
    assert read(events, inputs) == [
        Told(T0 - AHEAD_S, closed),
        Told(T0 - HOUR, Input("price", "", T0, 1.5)),
        Told(T0, Input("price", "", T0 + HOUR, 2)),
    ]
    book = openpyxl.Workbook()
    book.active.append(["meter", "kind", "start", "end"])
    book.active.append(["a", "closed", date(2026, 3, 2), date(2026, 3, 3)])
    book.save(tmp_path / "events.xlsx")
    assert [one.item for one in read(tmp_path / "events.xlsx")] == [closed]
    assert read(EVENTS) == read(events[:0]) == []


@pytest.mark.parametrize(
    ("events", "inputs", "cause"),
    [
        (EVENTS + "a,away,soon,2026-03-02", None, "line 2: 'soon' is not a time"),
        (EVENTS + "a,away,2026-03-02,2026-03-03\n\na,shut,2026-03-02,2026-03-03", None, "line 4: the kind 'shut'"),
        (EVENTS + "a,away,2026-03-02,2026-03-01", None, "line 2: the end"),
        (EVENTS + "a,away,2026-03-02,2028-03-01", None, "line 2: an event may last 366 days"),
        (EVENTS + "a,away,2026-03-02,", None, "line 2: an event needs"),
        (EVENTS + "a,away,,", None, "line 2: an event needs"),
        (EVENTS + ",away,2026-03-02,2026-03-03", None, "line 2: it names no meter"),
        (EVENTS + "a,away,2026-03-02,2026-03-03\na,away,2026-03-02,2026-03-04", None, "line 3: an earlier line"),
        (EVENTS + "a,away,03/02/2026,04/02/2026", None, "write it as in 2026-03-02"),
        ("meter,start,end\na,2026-03-02,2026-03-03", None, "lacks 'kind'"),
        (None, "time,price\n2026-03-02 00:00,1\n2026-03-02 01:00,dear", "line 3, column 'price'"),
        (None, "time,price\nsoon,1\n2026-03-02 01:00,2\n2026-03-02 02:00,2", "line 2"),
        (None, "time,price\n2026-03-02 00:00,1\n2026-03-02 00:00,2", "line 3 repeats"),
        (None, "time,price\n2026-03-02 00:00,1e20", "line 2"),
        (None, "time,price,available\n2026-03-02 00:00,1,", "line 2 does not say"),
        (None, "time,price=\n2026-03-02 00:00,1", "cannot name an input"),
    ],
)
def test_a_bad_row_is_refused_by_its_line(events, inputs, cause):
    with pytest.raises(InputError, match=cause):
        read(events, inputs)


def closures(folder, *entries):
    body = "".join(f"BEGIN:VEVENT\n{entry}\nEND:VEVENT\n" for entry in entries)
    (folder / "terms.ics").write_text(f"BEGIN:VCALENDAR\nVERSION:2.0\n{body}END:VCALENDAR\n", newline="\r\n")
    spans = read_closures(folder / "terms.ics", ZoneInfo("Europe/Berlin"), T0, T0 + 200 * DAY, print)
    return [(iso(start_s)[5:16], iso(end_s)[5:16]) for start_s, end_s in spans]


def test_a_calendar_gives_days_times_and_recurrences_without_their_exceptions(tmp_path):
    london = "TZID=Europe/London:202603"
    assert closures(
        tmp_path,
        "DTSTART;VALUE=DATE:20260303",
        "DTSTART;VALUE=DATE:2026\n 0425\nDTEND;VALUE=DATE:20260510",
        "UID:off\nDTSTART;VALUE=DATE:20260305\nSTATUS:CANCELLED",
        "UID:floating\nDTSTART:20260306T080000\nDURATION:PT2H",
        f"UID:r\nDTSTART;{london}09T120000\nDTEND;{london}09T170000\nRRULE:FREQ=WEEKLY;COUNT=5\nEXDATE;{london}16T120000",
        f"UID:r\nRECURRENCE-ID;{london}23T120000\nDTSTART;{london}24T120000\nDTEND;{london}24T130000",
        f"UID:r\nRECURRENCE-ID;{london}09T120000\nDTSTART;{london}09T120000\nDURATION:PT5H\nSTATUS:CANCELLED",
    ) == [
        ("03-02T23:00", "03-03T23:00"),
        ("03-06T07:00", "03-06T09:00"),
        ("03-24T12:00", "03-24T13:00"),
        ("03-30T11:00", "03-30T16:00"),
        ("04-06T11:00", "04-06T16:00"),
        ("04-24T22:00", "05-09T22:00"),
    ]


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("SUMMARY:Easter", "'Easter' has no start"),
        ("DTSTART:soon", "cannot be read|damaged"),
        ("DTSTART;TZID=Nowhere:20260303T100000", "unknown time zone 'Nowhere'"),
        ("DTSTART:20260303T100000Z\nRRULE:FREQ=SECONDLY", "more often than daily"),
        ("DTSTART:20260303T100000Z\nDURATION:P400D", "more than 366 days"),
    ],
)
def test_a_calendar_with_a_bad_entry_is_refused(tmp_path, entry, cause):
    with pytest.raises(InputError, match=cause):
        closures(tmp_path, entry)
