"""What each column is, how columns relate, and what is said of it."""

import json

import numpy as np
import pytest
from file_cases import hourly, read

from metercast.connectors.domain.account import Entry
from metercast.connectors.domain.errors import InputError

USE = [3.0, 1.0, 2.5, 4.0, 1.5, 2.0, 5.0, 1.0, 3.5, 2.0, 1.0, 4.5]
RISEN = (900 + np.cumsum(USE)).tolist()
BY_DAY = [hour % 6 < 3 for hour in range(12)]


def table(header, *columns):
    return hourly(f"time,{header}", *(",".join(map(str, row)) for row in zip(*columns, strict=True)))


def history(**states):
    rows = (
        f"sensor.{name},{state},2026-03-14T{n // 4:02}:{n % 4 * 15:02}:00Z"
        for name, own in states.items()
        for n, state in enumerate(own)
    )
    return ["entity_id,state,last_changed", *rows]


def test_a_counter_shows_where_the_stamps_of_its_differences_are_and_in_what_unit():
    result = read(table("Alpha (kWh),Beta", RISEN, [1000 * kwh for kwh in USE]), columns=["Alpha", "Beta"])
    assert (result.start, result.kw) == ("2026-03-13T23:00:00Z", {"Beta": USE})
    later = read(table("Alpha (kWh),Beta (kWh)", RISEN, [*USE[1:], 1.0]))
    assert (later.start, later.kw) == ("2026-03-14T00:00:00Z", {"Beta": [*USE[1:], 1.0]})


def test_columns_in_any_language_are_import_and_export_if_their_difference_is_the_net():
    drawn, fed = np.multiply(USE, BY_DAY), np.multiply(USE, np.invert(BY_DAY))
    result = read(table("Gelen kWh,Giden kWh,Net kWh", drawn, fed, drawn - fed))
    assert result.only == (drawn - fed).tolist()
    assert "--split" in result.warnings


def test_export_is_not_subtracted_again_from_a_net_value():
    net = [3, -1, 2, -4, 1, -2]
    for header in ("Usage kWh,Export kWh", "Net kWh,Export kWh"):
        assert read(table(header, net, [max(-kwh, 0) for kwh in net])).only == net


def test_named_columns_that_take_turns_are_pointed_out_and_joined_by_hand():
    lines = table("Sun-up,Moon,Shed", np.where(BY_DAY, USE, np.nan), np.where(BY_DAY, np.nan, USE), [0] * 12)
    assert "--join 'Sun-up+Moon'" in read(lines).warnings
    assert read(lines, join=["house=Sun-up+Moon"]).kw == {"house": USE, "Shed": [0] * 12}


def test_a_sum_by_hand_is_signed_and_holds_for_every_meter_of_a_long_table():
    rows = [f"{meter},2026-03-14 0{hour}:00,{5 - hour},{n}" for n, meter in enumerate("xy") for hour in range(2)]
    assert read(["meter,time,in,out", *rows], join=["in - out"]).kw == {"x": [5, 4], "y": [4, 3]}
    assert read(["meter,time,in,out", *rows], join=["both=x+y"], columns=["in"]).kw == {"both": [10, 8]}


@pytest.mark.parametrize(
    ("sums", "cause"),
    [(["a+d"], "no column of loads at 'd'"), (["a+a"], "twice"), (["c=a+b"], "so do other columns"), (["x#=a"], "'#'")],
)
def test_a_sum_by_hand_that_cannot_be_made_is_refused(sums, cause):
    with pytest.raises(InputError, match=cause):
        read(hourly("time,a,b,c", "3,1,2", "1,2,1"), join=sums)


def test_split_keeps_every_column():
    lines = hourly("time,Import kWh,Export kWh,Net kWh", "3,1,2", "1,2,-1")
    assert read(lines, split=True).kw == {"Import": [3, 1], "Export": [1, 2], "Net": [2, -1]}


def test_columns_of_one_name_are_numbered_and_can_be_chosen():
    lines = hourly("time,Load,Load,,", "3,1,7.5,", "1,2,6.5,")
    assert read(lines).kw == {"Load": [3, 1], "Load_2": [1, 2]}
    assert "--column 'Load#2'" in read(lines).warnings
    assert read(lines, columns=["Load#2"]).only == [1, 2]
    assert read(lines, columns=["#1"]).only == [7.5, 6.5]


def test_a_register_of_a_long_table_can_be_chosen():
    rows = [
        f"2026-03-14 0{hour}:00,{name},{5 - hour - n}" for n, name in enumerate(("Import", "Export")) for hour in (0, 1)
    ]
    assert read(["time,register,kWh", *rows], columns=["export"]).only == [-4, -3]


def test_what_is_no_load_is_left_out_with_its_reason():
    use = USE * 2
    columns = (use, [0] * 24, [231 + kwh for kwh in use], use, use, use)
    result = read(table("Verbrauch,CT3,Napon,WaterUsage,PreisKwh,Vorlauftemperatur", *columns))
    assert result.kw == {"Verbrauch": use}
    left_out = {entry.name for entry in result.account.entries if entry.role == "left out" and entry.reason}
    assert left_out == {"CT3", "Napon", "WaterUsage", "PreisKwh", "Vorlauftemperatur"}


@pytest.mark.parametrize(
    ("header", "real", "guessed"),
    [
        ("Estado", "Real", "Estimada"),
        ("Quality", "A", "E"),
        ("Estimated?", "No", "Yes"),
        ("is_estimated", 0, 1),
        ("", "", "Ersatzwert"),
    ],
)
def test_a_status_marks_estimates(header, real, guessed):
    assert read(table(f"a,{header}", [3, 1, 2], [real, guessed, real])).quality == {"a": "mem"}


def test_a_status_speaks_of_its_own_column_and_of_both_sides_of_a_reading():
    lines = hourly("time,a,Status,b,Status", "3,ok,1,estimated", "1,estimated,2,ok", "0,missing,0,ok")
    assert read(lines).quality == {"a": "meu", "b": "emm"}
    status = ["estimated" if hour == 2 else "" for hour in range(12)]
    assert read(table("Index kWh,Remark", RISEN, status)).quality == {"Index": "mee" + "m" * 8}


def test_a_factor_scales_unless_the_flag_takes_its_place():
    lines = table("a kWh,Multiplier", [3, 1], [40, 40])
    assert (read(lines).only, read(lines, factor=1).only, read(lines, factor=-2).only) == ([120, 40], [3, 1], [-6, -2])
    assert read(hourly("time,a", -3, -1), factor=-1).only == [3, 1]
    assert "--factor 1" in read(lines).warnings
    assert read(table("Power W,Factor,Voltage", [300, 100], [0.9, 0.8], [230, 231])).only == [0.3, 0.1]
    with pytest.raises(InputError, match="--factor 0"):
        read(lines, factor=0)


def test_a_daily_counter_that_is_read_at_zero_has_its_last_step_estimated():
    result = read(table("Energy today kWh", [2 * (hour % 24) for hour in range(50)]))
    assert (result.only, result.quality) == ([2] * 49, {"Energy today": ("m" * 23 + "e") * 2 + "m"})


def test_a_daily_counter_that_has_begun_at_midnight_is_stamped_at_the_starts():
    result = read(table("Energy today kWh", np.cumsum(np.reshape(USE * 4, (2, 24)), axis=1).ravel()))
    assert (result.start, result.only) == ("2026-03-14T00:00:00Z", USE * 4)


def test_a_counter_that_changes_its_sign_in_a_table_goes_on():
    assert read(table("Total kWh", [kwh if n < 6 else -kwh for n, kwh in enumerate(RISEN)])).only == USE[1:]


def test_negative_watts_without_a_sign_are_unknown():
    result = read(table("a (W)", [400, 2**32 - 75, 2**32 - 90, 300]))
    assert result.only == [0.4, None, None, 0.3]
    assert "without a sign" in result.warnings


def test_readings_of_a_day_are_spread_with_a_warning():
    result = read(["date,kWh", "2026-03-14,48", "2026-03-15,24"])
    assert (result.only, result.quality["meter"]) == ([2] * 24 + [1] * 24, "e" * 48)
    assert "every 1 d" in result.warnings


def test_a_log_without_units_is_judged_by_what_a_meter_can_use():
    result = read(
        history(
            house_power=[0.855] * 5, lamp_power=[4.5] * 5, oven_energy=range(9000, 10_500, 300), gas_meter=range(50, 55)
        )
    )
    assert {meter: kw[0] for meter, kw in result.kw.items()} == {
        "sensor.house_power": 0.855,
        "sensor.lamp_power": 0.0045,
        "sensor.oven_energy": 1.2,
    }
    assert all(f"--unit {unit}" in result.warnings for unit in ("W", "kW", "kWh"))
    assert not read(history(house_power=[855] * 5, oven_energy=[9000, 9000.3, 9000.6, 9000.9, 9001.2])).warnings


def test_in_a_log_a_devices_power_stands_in_for_its_frozen_counter():
    kwh = 900 + np.append(0, np.cumsum(USE)[:-1]) / 4
    kwh[8:] = kwh[7]
    result = read(history(plug_energy=kwh, plug_power=[1000 * kw for kw in USE]))
    assert result.kw == {"sensor.plug_energy": USE[:-1]}


def test_the_account_is_kept_as_data():
    account = read(
        hourly("Zeit,Bezug (Wh),Einspeisung (Wh),Gas,Status", "3000,0,1,ok", "0,1000,2,ok"), "Europe/Oslo"
    ).account
    assert account.entries == [
        Entry("Zeit", "time"),
        Entry("Status", "status"),
        Entry("Bezug", "interval", "meter", "Wh", 1),
        Entry("Einspeisung", "interval", "meter", "Wh", -1),
        Entry("Gas", "left out", reason="not a load (--column chooses what to read)"),
    ]
    assert (account.stamps, account.zone, account.kwh, account.warnings) == ("start", "Europe/Oslo", {"meter": 2}, [])


def test_a_warning_begins_its_line():
    assert "\nwarning: file: the times have no UTC offset" in read(hourly("time,a", 3, 1)).notes


def block(title, *values, day=14):
    return [
        *title,
        "time,Usage kWh",
        *(f"2026-03-{day} 0{hour}:00,{value}" for hour, value in enumerate(values)),
        "Total,9",
    ]


def test_blocks_for_the_same_times_are_told_apart_by_their_titles():
    lines = ["Report", *block(["Meter: Flat 1"], 3, 1), *block(["Meter: Flat 2"], 2, 1)]
    assert read(lines).kw == {"Flat 1": [3, 1], "Flat 2": [2, 1]}
    assert read([*block(["Week 1"], 3, 1), *block(["Week 2"], 2, 1, day=15)]).only == [3, 1, *[None] * 22, 2, 1]


def test_a_header_that_gains_a_column_goes_on_with_the_others():
    lines = [*hourly("time,a", 3, 1), "time,a,b", "2026-03-14 02:00,2,5", "2026-03-14 03:00,1,4"]
    assert read(lines).kw == {"a": [3, 1, 2, 1], "b": [None, None, 5, 4]}


def test_rows_with_only_a_time_take_the_date_of_their_title():
    days = [
        [f"Day: {day}.03.2026", "Time;kWh", *(f"{hour:02}:00;{day - hour % 2}" for hour in range(24))]
        for day in (14, 15)
    ]
    result = read(days[0] + days[1])
    assert (result.start, result.only) == ("2026-03-14T00:00:00Z", [14, 13] * 12 + [15, 14] * 12)


def test_tables_side_by_side_keep_their_own_times():
    lines = [
        "Shop,,Barn,",
        "time,kWh,time,kWh",
        *(f"2026-03-14 0{n}:00,{5 - n},2026-03-14 0{n + 1}:00,{9 - n}" for n in range(3)),
    ]
    assert read(lines).kw == {"Shop": [5, 4, 3, None], "Barn": [None, 9, 8, 7]}


def test_blocks_keep_the_hour_that_autumn_repeats():
    def day(name, *values):
        rows = zip((1, 2, 2, 3), values, strict=True)
        return [f"time,{name} kWh", *(f"2026-10-25 0{hour}:00,{value}" for hour, value in rows)]

    assert read(day("Import", 3, 1, 4, 2) + day("Export", 0, 1, 2, 0), "Europe/Berlin").only == [3, 0, 2, 2]


def test_rows_that_sum_up_shorter_ones_are_left_out():
    rows = [
        f"2026-03-{14 + n // 24} {n % 24:02}:00,2026-03-{14 + n // 24} {n % 24:02}:59,{USE[n % 12]}" for n in range(48)
    ]
    days = [f"2026-03-{day} 00:00,2026-03-{day} 23:59,{2 * sum(USE)}" for day in (14, 15)]
    assert read(["from,to,kWh", *days, *rows]).only == USE * 4


FIRST, SECOND = "2026-03-14T00:00:00Z", "2026-03-14T01:00:00Z"
NESTED = {
    "deep": {"site": {"unit": "Wh", "total": 4000, "values": [{"at": FIRST, "v": 3000}, {"at": SECOND, "v": 1000}]}},
    "keyed by time": {"kWh": {FIRST: 3, SECOND: 1}},
    "pairs": [[FIRST, 3], [SECOND, 1]],
    "named columns": {"series": [{"columns": ["time", "kW"], "values": [[FIRST, 3], [SECOND, 1]]}]},
    "a list for each register": {"import": [[FIRST, 3], [SECOND, 2]], "export": [[FIRST, 0], [SECOND, 1]]},
    "hours within days": [{"date": "2026-03-14", "hours": [{"hour": 0, "kWh": 3}, {"hour": 1, "kWh": 1}]}],
    "a start and a step": {
        "start": FIRST,
        "step": "PT1H",
        "points": [{"position": 2, "q": 1}, {"position": 1, "q": 3}],
    },
}


@pytest.mark.parametrize("node", NESTED.values(), ids=NESTED)
def test_nested_json_is_read(node):
    result = read(json.dumps(node))
    assert (result.start, result.only) == (FIRST, [3, 1])


def test_json_without_times_is_refused_with_the_cause():
    with pytest.raises(InputError, match="no times in the JSON, nor in what is nested"):
        read(json.dumps({"a": {"b": [{"kWh": 1}, {"kWh": 2}]}}))
