"""However a table was saved, it gives the loads of the clean file, or is refused with the reason."""

import bz2
import gzip
import io
import lzma
import zipfile
from datetime import datetime, time

import openpyxl
import pandas as pd
import pytest
from file_cases import hourly, read
from hypothesis import given, settings
from hypothesis import strategies as st

from metercast.connectors.domain.errors import InputError
from metercast.connectors.files import limits

CLEAN = "\n".join(hourly("time,Küche,shop", "0.5,1234.5", "0.25,1000", ",1200.25", "0.75,900")) + "\n"
LOADS = {"Küche": [0.5, 0.25, None, 0.75], "shop": [1234.5, 1000, 1200.25, 900]}
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def open_document(text):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = ("".join(map(cell.format, line.split(","))) for line in text.splitlines())
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    members = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest:manifest/>",
        "content.xml": f'<table:table table:name="loads">{body}</table:table>',
    }
    return zipped(**members)


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(loads=CLEAN),
    "parquet": pd.read_csv(io.StringIO(CLEAN), parse_dates=["time"]).to_parquet(),
    "ods": open_document(CLEAN),
    "json": pd.read_csv(io.StringIO(CLEAN)).to_json(orient="records", lines=True),
    "row numbers": pd.read_csv(io.StringIO(CLEAN)).to_csv(),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "decimal comma": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234").replace("1000", "1.000"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("1000", '"1,000"'),
    "quoted": "\n".join(" , ".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.splitlines()),
    "title": "Loads, 2026\nFrom,2026-03-14\nTo,2026-03-15\n\n" + CLEAN,
    "dates in the title": "2026-03-20 10:00\n" + CLEAN,
    "units row": f"{HEADER}\n,kWh,kWh\n{BODY}",
    "names over units": f",Küche,shop\ntime,kWh,kWh\n{BODY}",
    "footer": CLEAN + "Total,1.5,4334.75\nPrinted 2026-03-20, page 1\n",
    "total first": f"{HEADER}\nTotal,1.5,4334.75\n{BODY}",
    "empty rows and columns": "".join(f",{line},,\n,,,\n" for line in CLEAN.splitlines()),
    "newest first": "\n".join([HEADER, *reversed(BODY.splitlines())]),
    "twice over": CLEAN + CLEAN,
    "no value": CLEAN.replace(",,", ",#N/A,"),
    "the largest float": CLEAN.replace(",,", ",3.4028235e38,"),
    "zip in gzip": gzip.compress(zipped(loads=CLEAN)),
    "infinite": CLEAN.replace(",,", ",inf,"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_resaved_table_gives_the_clean_loads(content):
    result = read(content)
    assert (result.start, result.kw) == ("2026-03-14T00:00:00Z", LOADS)


def test_leading_rows_without_values_keep_the_header():
    assert read(hourly("time,a", *[""] * 400, "2", "3")).kw == {"a": [None] * 400 + [2, 3]}


def test_a_word_among_numbers_is_unknown_and_reported():
    result = read(CLEAN.replace("0.25,", "about 3,"))
    assert result.kw["Küche"] == [0.5, None, None, 0.75]
    assert "'about 3' in line 3" in result.notes


def test_an_unsettled_mark_needs_the_flag():
    lines = hourly("time;Wh", "1.234", "987", "1.500", separator=";")
    with pytest.raises(InputError, match=r"'1\.234'.*--decimal"):
        read(lines)
    assert read(lines, decimal="comma").only == [1.234, 0.987, 1.5]


def test_a_workbook_is_read_from_the_sheet_with_times():
    day = datetime.fromisoformat("2026-03-14")
    rows = [["Date", "Time", "kWh"], [day, time(0), 1.234], [day, time(1), "2,5"], [day, time(2), 500]]
    assert read(workbook(cover=[["Dear customer"]], data=rows)).only == [1.234, 2.5, 500]
    with pytest.raises(InputError, match="--sheet"):
        read(workbook(a=rows, b=rows))
    assert read(workbook(a=rows, b=rows[:3]), sheet="B").only == [1.234, 2.5]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        ("a,b\n1,2\n3,4\n", "no column of times"),
        (CLEAN.replace(".", ","), "line 2 has 5 cells"),
        (CLEAN.replace("0.25,", '"0.25,'), "line 3 has a quotation mark"),
        (CLEAN.replace("14 01:00", "34 01:00"), "'2026-03-34 01:00' in line 3"),
        (CLEAN.replace("14 00:00", "14 0x:00"), "line 2"),
        (CLEAN.replace("shop", "a+b").replace("Küche", "a#b"), "both give the meter id"),
        (CLEAN + "date,time,barn\n2026-03-14,00:00,1\n", "other columns of times"),
        (CLEAN + "1970-01-01 00:00,1,1\n", "1970-01-01 in line 6"),
        (gzip.compress(CLEAN.encode())[:-12], "cut short"),
        (zipped(a=CLEAN, b=CLEAN), "2 files"),
        (b"PAR1 and no more", "Parquet"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        ("<!DOCTYPE html><html>Please sign in</html>", "web page"),
        (("time" + ",a" * 60_000 + "\n") * 2, "limit of 50,000"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_an_unusable_file_is_refused_with_the_cause(content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: zipped(a=data)])
def test_size_is_limited_before_and_after_unpacking(pack, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="larger than the limit"):
        read(pack(CLEAN.encode() * 100))


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 30), st.text(',;"\n -:.09eTZ+x', max_size=4))))
def test_a_damaged_table_is_read_or_refused_but_never_crashes(edits):
    text = CLEAN
    for at, length, insertion in edits:
        text = text[:at] + insertion + text[at + length :]
    try:
        result = read(text, "Europe/Berlin", step_s=3600)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert any(value is not None for values in result.kw.values() for value in values)
