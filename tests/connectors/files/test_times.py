"""Spellings of time, the ends of intervals, and clock changes."""

import pandas as pd
import pytest
from file_cases import hourly, read

from metercast.connectors.domain.errors import InputError

BERLIN = "Europe/Berlin"
TIMES = pd.date_range("2026-03-14 11:00", periods=15, freq="h", tz=BERLIN)
VALUES = [1 + index % 4 for index in range(15)]


def spelled_rows(spell):
    stamps = [time.strftime(spell) if isinstance(spell, str) else spell(time) for time in TIMES]
    return [f"{stamp};{value}" for stamp, value in zip(stamps, VALUES, strict=True)]


@pytest.mark.parametrize(
    "spell",
    [
        "%Y-%m-%dT%H:%M:%S%z",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%d %H:%M CET",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M Uhr",
        "%d.%m.%y, %H:%M",
        "%d.%m.%Y %H.%M",
        "%d-%m-%Y %Hh%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %I %p",
        "%d-%b-%y %H:%M",
        "%d. März %Y %H:%M",
        "%d de marzo de %Y %H:%M",
        "%A, %B %d, %Y %I:%M %p",
        "%a %b %d %H:%M:%S CET %Y",
        "%a, %d %b %Y %H:%M:%S %z",
        "%Y年%m月%d日 %H時%M分",
        "%Y%m%d%H%M",
        "%Y%m%dT%H%M%S",
        "%Y-%m-%d %H:00 - %H:59",
        lambda time: time.tz_convert("America/New_York").isoformat(" ", "minutes"),
        lambda time: f"{time:%d.%m.%Y %H:%M} - {time + pd.Timedelta('1h'):%d.%m.%Y %H:%M}",
        lambda time: int(time.timestamp()),
        lambda time: int(time.timestamp()) * 10**3,
        lambda time: int(time.timestamp()) * 10**9,
        lambda time: f"{46095 + (time - TIMES[0].normalize()) / pd.Timedelta('1D'):.5f}",
    ],
)
def test_every_spelling_gives_the_same_instants(spell):
    result = read(["time;a", *spelled_rows(spell)], BERLIN)
    assert (result.start, result.kw) == ("2026-03-14T10:00:00Z", {"a": VALUES})


@pytest.mark.parametrize(
    ("header", "spell"),
    [
        ("Date;Time", "%d/%m/%Y;%H:%M"),
        ("Uhrzeit;Datum", "%H:%M:%S;%d.%m.%Y"),
        ("Date;Period", "%Y%m%d;%H:00-%H:59"),
        ("Year;Month;Day;Hour;Minute", "%Y;%m;%d;%H;%M"),
        ("Year;Month;Day;Hour", "%Y;%m;%d;%H"),
        ("Date;Hour;Minute", "%Y-%m-%d;%H;%M"),
        ("Date;Time", "%Y-%m-%d;%H%M"),
        ("Fecha;Hora", lambda time: f"{time:%d/%m/%Y;%H}-{time.hour + 1}"),
        ("Time;Time zone", lambda time: f"{time.tz_convert('UTC'):%Y-%m-%d %H:%M};UTC"),
        ("Exported on;Time", "01/04/2026;%Y-%m-%d %H:%M"),
    ],
)
def test_a_time_may_be_spread_over_columns(header, spell):
    result = read([f"{header};a", *spelled_rows(spell)], BERLIN)
    assert (result.start, result.kw) == ("2026-03-14T10:00:00Z", {"a": VALUES})


def test_days_in_a_row_settle_the_date_order_and_one_day_does_not():
    rows = ["time,a", "01/03/2026 22:00,1", "01/03/2026 23:00,2"]
    assert read([*rows, "02/03/2026 00:00,1"]).start == "2026-03-01T22:00:00Z"
    assert read([*rows, "01/04/2026 00:00,1"]).start == "2026-01-03T22:00:00Z"
    with pytest.raises(InputError, match="--date-order dmy or mdy"):
        read(rows)
    assert read(rows, date_order="mdy").start == "2026-01-03T22:00:00Z"


@pytest.mark.parametrize(
    ("header", "stamps", "options"),
    [
        ("Interval end,a", ["14 23:00", "15 00:00"], {}),
        ("time,a", ["14 23:00", "14 24:00"], {}),
        ("time,a", ["14 22:59", "14 23:59"], {}),
        ("time,a", ["14 23:00", "15 00:00"], {"stamps": "end"}),
    ],
)
def test_stamps_can_be_ends(header, stamps, options):
    result = read([header, *(f"2026-03-{stamp},1" for stamp in stamps)], **options)
    assert (result.start, result.only) == ("2026-03-14T22:00:00Z", [1, 1])
    assert "stamps are interval ends" in result.notes


def test_whole_days_of_ends_are_recognised_only_in_a_file_with_a_unit():
    rows = hourly("", *["1"] * 25)[2:]
    assert read(["time,kWh", *rows]).start == "2026-03-14T00:00:00Z"
    assert read(["time,a", *rows]).start == "2026-03-14T01:00:00Z"


@pytest.mark.parametrize("way", [1, -1])
def test_a_midnight_that_closes_its_date_is_24_00(way):
    values = [index % 7 for index in range(48)]
    rows = [f"2026-03-{14 + index // 24},{(index + 1) % 24:02}:00,{value}" for index, value in enumerate(values)]
    result = read(["date,time,a", *rows[::way]])
    assert (result.start, result.only) == ("2026-03-14T00:00:00Z", values)


def test_an_abbreviation_means_what_it_does_in_the_given_zone():
    lines = ["time,a", "2026-03-14 08:00 CST,2", "2026-03-14 09:00 CST,1"]
    assert read(lines, "Asia/Shanghai").start == "2026-03-14T00:00:00Z"
    assert read(lines, "America/Chicago").start == "2026-03-14T14:00:00Z"


AUTUMN = ["01:30,1", "02:00,2", "02:30,1", "02:00,4", "02:30,3", "03:00,1"]


@pytest.mark.parametrize("rows", [AUTUMN, AUTUMN[::-1], sorted(AUTUMN, key=lambda row: row[:5])])
def test_a_repeated_hour_is_two_hours(rows):
    lines = ["time,kW", *(f"2026-10-25 {row}" for row in rows)]
    result = read(lines, BERLIN)
    assert (result.start, result.only) == ("2026-10-24T23:30:00Z", [1, 2, 1, 4, 3, 1])
    with pytest.raises(InputError, match="--timezone"):
        read(lines)


@pytest.mark.parametrize("hours", [(0, 1, 3, 4), (0, 1, 2, 4)])
def test_a_skipped_hour_leaves_no_gap(hours):
    assert read(["time,a", *(f"2026-03-29 0{hour}:00,1" for hour in hours)], BERLIN).only == [1] * 4


def test_a_row_for_an_hour_that_never_was_is_left_out_and_reported():
    result = read(["time,a", *(f"2026-03-29 0{hour}:00,{9 - hour}" for hour in range(5))], BERLIN)
    assert result.only == [9, 8, 6, 5]
    assert "line 4" in result.notes


def test_ends_may_keep_the_old_time_at_a_clock_change():
    stamps = ["02:00", "02:30", "03:00", "02:30", "03:00", "03:30"]
    assert read(["end,kW", *(f"2026-10-25 {stamp},{9 - n}" for n, stamp in enumerate(stamps))], BERLIN).only == [
        *range(9, 3, -1)
    ]


def test_a_header_that_says_utc_outranks_the_zone():
    assert read(hourly("time (UTC),a", 2, 1), BERLIN).start == "2026-03-14T00:00:00Z"


def test_numbered_hours_count_on_through_a_long_day():
    rows = [f"25/10/2026;{hour};{hour % 3}" for hour in range(1, 26)] + ["26/10/2026;1;7"]
    result = read(["Fecha;Hora;Consumo_kWh", *rows], "Europe/Madrid")
    assert (result.start, result.only) == ("2026-10-24T22:00:00Z", [hour % 3 for hour in range(1, 26)] + [7])


@pytest.mark.parametrize(
    "label",
    [
        lambda hour: f"{hour:02}:00",
        lambda hour: f"{hour + 1}:00",
        lambda hour: f"{(hour + 1) % 24:02}:00",
        lambda hour: f"{hour:02}:00 - {hour + 1:02}:00",
        lambda hour: f"{hour % 12 or 12}:00 {'AP'[hour // 12]}M kWh",
        lambda hour: f"{hour:02}00",
        lambda hour: f"HE{hour + 1}",
    ],
)
def test_a_row_for_each_day_is_unfolded(label):
    values = [index % 7 for index in range(48)]
    rows = [f"m1,2026-03-{14 + day},{','.join(map(str, values[24 * day :][:24]))},99" for day in range(2)]
    result = read([f"Meter,Date,{','.join(map(label, range(24)))},Total", *rows])
    assert (result.start, result.kw) == ("2026-03-14T00:00:00Z", {"m1": values})


def test_meters_numbered_like_hours_stay_meters():
    assert len(read(hourly("time," + ",".join(map(str, range(1, 25))), *[",".join("1" * 24)] * 3)).kw) == 24


def test_a_file_may_change_its_interval():
    times = [
        *pd.date_range("2026-03-14", periods=30, freq="h"),
        *pd.date_range("2026-03-15 06:00", periods=80, freq="15min"),
    ]
    assert read(["time,kWh", *(f"{time},1" for time in times)], step_s=3600).only == [1] * 30 + [4] * 20


def test_a_logger_that_is_seconds_late_fills_whole_slots():
    assert read(["time,a", "2026-03-14 00:00:02,1", "2026-03-14 00:15:05,3", "2026-03-14 00:29:59,2"]).only == [
        4,
        12,
        8,
    ]


def test_a_day_is_spread_over_its_own_hours():
    result = read(["date,kWh", "2026-03-28,48", "2026-03-29,23", "2026-03-30,24"], BERLIN)
    assert result.only == [2] * 24 + [1] * 47
    assert set(result.quality["meter"]) == {"e"}
