"""A file that would take too much memory or time is refused with the cause, whatever its format and the command."""

import gzip
import io
import json
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from file_cases import hourly, read

from metercast.agent.config import load_config
from metercast.agent.past.reading import read_sensors, read_weather
from metercast.agent.past.replay import read_recording
from metercast.connectors.domain.errors import InputError
from metercast.connectors.files import limits
from metercast.connectors.files.options import FileOptions

DAY = hourly("time,kWh", *["1.5"] * 24)
HOURS = pd.date_range("2026-03-01", periods=400, freq="h")


def xlsx(rows=DAY, **cells):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row.split(","))
    for address, value in cells.items():
        book.active[address] = value
    book.save(stream)
    return stream.getvalue()


def ods_row(line, repeats=1, margin=""):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    cells = "".join(map(cell.format, line.split(","))) if line else "<table:table-cell/>"
    return f'<table:table-row table:number-rows-repeated="{repeats}">{margin}{cells}</table:table-row>'


def ods(*more):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        rows = "".join([*map(ods_row, DAY), *more])
        archive.writestr("content.xml", f'<table:table table:name="loads">{rows}</table:table>')
    return stream.getvalue()


def parquet(**columns):
    stream = io.BytesIO()
    pq.write_table(pa.table({"time": HOURS, "kWh": np.ones(400), **columns}), stream)
    return stream.getvalue()


def csv(times, name="kWh"):
    return "\n".join([f"time,{name}", *(f"{time},1" for time in times)])


def json_lines(times):
    return "\n".join(json.dumps({"time": str(time), "kWh": 1}) for time in times)


def capture(times):
    message = {"topic": "metercast/in/flat", "payload": {"power_w": 500}}
    return "\n".join(json.dumps({"tst": str(time), **message}) for time in times)


def green_button(times):
    reading = "<IntervalReading><duration>3600</duration><start>{:.0f}</start><value>9</value></IntervalReading>"
    readings = "".join(reading.format(time.timestamp()) for time in times)
    return f"<feed><entry><ReadingType><uom>72</uom></ReadingType></entry><entry>{readings}</entry></feed>"


def nem12(times):
    days = (f"300,{time:%Y%m%d}{',1' * 48},A" for time in times[8::24])
    return "\n".join(["200,NMI1,E1,E1,E1,N1,S1,kWh,30", *days])


def frame(times):
    return pd.DataFrame({"kWh": 1.0}, pd.DatetimeIndex(times))


def mistyped(year, row=200):
    return [time.replace(year=year) if index == row else time for index, time in enumerate(HOURS)]


@pytest.mark.parametrize(
    ("limit", "content", "cause"),
    [
        ("MAX_ROWS", csv(HOURS), "401 rows"),
        ("MAX_ROWS", frame(HOURS), "400 rows"),
        ("MAX_ROWS", parquet(), "400 rows"),
        ("MAX_ROWS", ["date" + "".join(f",{hour}:00" for hour in range(24))] + ["2026-03-01" + ",1" * 24] * 9, "rows"),
        ("MAX_TIMES", csv(HOURS), "400 different times"),
        ("MAX_TIMELESS_ROWS", csv(HOURS) + "\ntotal,1" * 200, "200 rows without a time"),
        ("MAX_CELLS", ["time" + ",a" * 9, *DAY[1:]], "240 cells"),
        ("MAX_CELLS", "\n".join(json.dumps({f"m{n}": 1}) for n in range(20)), "400 cells"),
        ("MAX_VALUES", gzip.compress(json_lines(HOURS).encode() + b"not parsed"), "800 JSON values"),
        ("MAX_VALUES", green_button(HOURS) + "<not parsed", "XML elements"),
        ("MAX_VALUES", parquet(extra=[[1, 2]] * 400), "800 values in lists"),
        ("MAX_NEM12_VALUES", nem12(HOURS), "NEM12 values"),
        ("MAX_MESSAGES", capture(HOURS), "400 messages"),
        ("MAX_READINGS", capture(HOURS), "or more readings"),
        ("MAX_READINGS", frame(HOURS).cumsum() + 5000, "400 readings of counters"),
        ("MAX_SHEET_CELLS", xlsx(DAY * 3), "150 or more filled cells"),
        ("MAX_SHEET_CELLS", ods(ods_row("a", 10**8)), "or more filled cells"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_every_format_is_counted_before_it_is_worked_on(limit, content, cause, monkeypatch):
    monkeypatch.setattr(limits, limit, 100)
    with pytest.raises(InputError, match=f"{cause} .*more than the limit of 100: .*METERCAST_FILE_SCALE"):
        read(content)


@pytest.mark.parametrize("content", [parquet(remark=["x" * 1000] * 400), ods(ods_row("x" * 1000, 400))], ids=len)
def test_a_text_that_is_stored_once_counts_each_time_it_is_used(content, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 100_000)
    assert len(content) < 20_000
    with pytest.raises(InputError, match=r"larger than the limit of 0\.1 MB"):
        read(content)


def test_the_user_may_raise_the_limits(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 100)
    monkeypatch.setenv("METERCAST_FILE_SCALE", "4.5")
    assert read(csv(HOURS)).only == [1] * 400
    monkeypatch.setenv("METERCAST_FILE_SCALE", "lots")
    with pytest.raises(InputError, match="must be a number above 0"):
        read(DAY)


FAR_RIGHT = '<table:table-cell table:number-columns-repeated="51"/>'


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (xlsx(AZ1048576="x"), "'AZ1048576'"),
        (xlsx(XFD3=7, A900000=" "), "'XFD3', 'A900000'"),
        (ods(ods_row("", 1_048_550), ods_row("x", margin=FAR_RIGHT)), "'AZ1048576'"),
    ],
    ids=["xlsx", "two", "ods"],
)
def test_a_lone_cell_far_from_the_table_is_left_out_and_named(content, named):
    result = read(content)
    assert result.only == [1.5] * 24
    assert f"far from the table: {named}" in result.notes


def test_a_reading_far_below_the_table_is_kept_under_its_own_line():
    assert read(xlsx(A5000="2026-03-15 00:00", B5000=7)).only == [1.5] * 24 + [7]
    with pytest.raises(InputError, match="in line 31"):
        read(xlsx(["", "", "", "", "", *(f",,{row}" for row in DAY), ",,1996-03-15 00:00,1"]))


def test_a_sheet_too_large_to_load_is_refused_with_its_last_cell():
    with pytest.raises(InputError, match="reaches to AZ1048576"):
        read(xlsx(AY1048576=1, AZ1048576=1))
    dimensions = struct.pack("<HHIIHHH", 0x200, 14, 0, 65536, 0, 256, 0)
    with pytest.raises(InputError, match="reaches to IV65536"):
        read(b"\xd0\xcf\x11\xe0" + dimensions * 2)


def test_the_empty_cells_that_a_spreadsheet_pads_a_csv_with_do_not_count(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 1000)
    assert read([row + "," * 50 for row in DAY] + ["," * 51] * 100 + ["," * 51 + "x"]).only == [1.5] * 24


@pytest.mark.parametrize("year", [1996, 2025, 2062])
@pytest.mark.parametrize(
    ("form", "place"),
    [
        (csv, " in line 202"),
        (json_lines, " in line 201"),
        (capture, " in line 201"),
        (frame, " in line 201"),
        (green_button, " is"),
        (nem12, r" \(and 47 times"),
    ],
)
def test_a_mistyped_year_is_refused_by_line_or_date(form, place, year):
    with pytest.raises(InputError, match=f"the date {year}-03-0[89]{place}.*correct the year"):
        read(form(mistyped(year)))


def test_a_mistyped_end_or_a_whole_stretch_decades_away_is_refused():
    rows = [f"{start},{end},1" for start, end in zip(HOURS, mistyped(2036, 399)[1:], strict=False)]
    with pytest.raises(InputError, match="2036-03-17 in line 400"):
        read(["start,end,kWh", *rows])
    with pytest.raises(InputError, match=r"1997-03-01 in line 2 \(and 99 times"):
        read(csv([*(time.replace(year=1997) for time in HOURS[:100]), *HOURS[100:]]))


@pytest.mark.parametrize(("year", "hours"), [(2025, 24), (2023, 48), (2018, 400)])
def test_a_real_history_with_a_long_gap_is_read(year, hours):
    values = read(csv([*(time.replace(year=year) for time in HOURS[:hours]), *HOURS])).only
    assert values.count(1) == 400 + hours


def test_weather_sensors_and_replays_have_the_same_limits(tmp_path):
    for reader, name in ((read_weather, "temperature"), (read_sensors, "co2")):
        with pytest.raises(InputError, match="1996-03-09 in line 202"):
            reader(csv(mistyped(1996), name).encode(), timezone=None, note=print)
    (path := tmp_path / "capture").write_text(capture(mistyped(1996)))
    with pytest.raises(InputError, match="1996-03-09 in line 201"):
        read_recording(path, None, load_config(None), FileOptions(), print)
