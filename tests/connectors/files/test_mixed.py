"""Tables whose columns disagree about the decimal mark, and a W that is not a unit."""

import pytest
from file_cases import hourly, read

from metercast.connectors.domain.errors import InputError


def table(*columns):
    return hourly("time;" + ";".join("abc"[: len(columns)]), *map(";".join, zip(*columns, strict=True)), separator=";")


@pytest.mark.parametrize(
    "columns",
    [
        (["0,5", "0,7", "0,2"], ["700.123", "650.456", "690.789"]),
        (["0,5", "0,7", "0,2"], ["700.123", "650", "690.789"]),
        (["0.5", "0.7", "0.2"], ["700,123", "650,456", "690,789"]),
        (["0,5", "0.7", "700.123"],),
    ],
)
def test_a_mark_that_may_be_another_decimal_mark_is_not_dropped(columns):
    with pytest.raises(InputError, match=r"'700[.,]123' in line \d, column '[ab]'.*--decimal"):
        read(table(*columns))


def test_a_column_that_shows_its_own_mark_anywhere_is_read_with_it():
    points = ["700.123", "650.456"] * 100
    points[1] = "650.5"
    stamps = [f"2026-03-{1 + hour // 24:02} {hour % 24:02}:00" for hour in range(200)]
    lines = ["time;a;b", *(f"{stamp};0,5;{cell}" for stamp, cell in zip(stamps, points, strict=True))]
    assert read(lines).kw["b"][:3] == [700.123, 650.5, 700.123]


def test_thousands_are_read_where_the_column_or_the_user_bears_them_out():
    commas = ["0,5", "0,7", "0,2"]
    assert read(table(commas, ["1.234", "987", "1.100"])).kw["b"] == [1234, 987, 1100]
    assert read(table(commas, ["7.234", "3.987,5", "5.100"])).kw["b"] == [7234, 3987.5, 5100]
    assert read(table(commas, ["7.234", "3.987", "5.100"]), decimal="comma").kw["b"] == [7234, 3987, 5100]
    assert read(hourly("time,a,b", '0.5,"7,234"', '0.7,"3,987"')).kw["b"] == [7234, 3987]


@pytest.mark.parametrize("names", ["Flat V,Flat W,Flat X", "Flat V,Flat W", "Flat 1,Flat W", "Shop W,Shop X,Shop Y"])
def test_a_lettered_meter_is_not_watts(names):
    meters = names.split(",")
    expected = {meter: [3, 2] for meter in meters}
    wide = hourly(f"time,{names}", *(",".join([value] * len(meters)) for value in "32"))
    assert read(wide).kw == read([wide[0], ",kW" * len(meters), *wide[1:]]).kw == expected
    long = [row for meter in meters for row in hourly("", f"{meter},3", f"{meter},2")[1:]]
    assert read(["time,meter,value", *long]).kw == expected


def test_w_beside_volts_and_amperes_is_watts():
    assert read(hourly("time,Plug V,Plug A,Plug W", "230,2,460", "230,1,230")).kw == {"Plug": [0.46, 0.23]}
