"""Units, registers, counters and long tables."""

import pytest
from file_cases import hourly, read

from metercast.connectors.domain.errors import InputError

HALF_HOURS = ("2026-03-14 00:00", "2026-03-14 00:30")


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (["time,a", "{},1", "{},0.5"], {}),
        (["time,a (Wh)", "{},1000", "{},500"], {}),
        (["time,a [kW]", "{},2", "{},1"], {}),
        (["time,a_w", "{},2000", "{},1000"], {}),
        (["time,A in MWh", "{},0.001", "{},0.0005"], {}),
        (["time,a,unit", "{},2,kW", "{},1,kW"], {}),
        (["time,a", "{},2 kW", "{},1000 W"], {}),
        (["Contract: 9 kW", "All values in W", "time,a", "{},2000", "{},1000"], {}),
        (["time,a (kWh)", "{},2", "{},1"], {"unit": "kw"}),
        (["time,a (kWh),Cost (€),Price (ct/kWh),Voltage,Gas (m3)", "{},1,3,30,230,1", "{},0.5,2,30,231,1"], {}),
        (["time,a,temperature", "{},1,20", "{},0.5,21"], {}),
        (["time,b,a", "{},7,1", "{},7,0.5"], {"columns": ["A"]}),
    ],
)
def test_the_unit_is_found_wherever_it_stands(lines, options):
    result = read("\n".join(lines).format(*HALF_HOURS), **options)
    assert {meter.lower(): values for meter, values in result.kw.items()} == {"a": [2, 1]}


@pytest.mark.parametrize(
    "header",
    [
        "Import kWh;Export kWh",
        "Consumption (kWh);Feed-in (kWh)",
        "Netzbezug [kWh];Netzeinspeisung [kWh]",
        "Bezug Haushalt;Einspeisung PV",
        "Soutirage;Injection",
        "Bezug;Lieferung",
        "Energy received from grid;Energy delivered to grid",
        "Levering;Teruglevering",
        "AE_kWh;Energía vertida kWh",
        "Energia prelevata;Energia immessa",
        "Forbrug;Eksport",
        "1-1:1.8.0;1-1:2.8.0",
        "A+ (kWh);A- (kWh)",
    ],
)
@pytest.mark.parametrize("exports", [("1", "4"), ("-1", "-4")])
def test_import_and_export_make_one_meter(header, exports):
    assert read(hourly(f"time;{header}", f"3;{exports[0]}", f"1;{exports[1]}", separator=";")).only == [2, -3]


@pytest.mark.parametrize(
    "header",
    ["consumption,pv,net", "hvac_N,hvac_S,hvac_W", "tower/L1,tower/L2,tower/L3", "gas lab,house,export office"],
)
def test_other_names_stay_separate_meters(header):
    assert read(hourly(f"time,{header}", "3,2,5", "1,2,4")).kw == dict(
        zip(header.split(","), ([3, 1], [2, 2], [5, 4]), strict=True)
    )


def test_each_named_meter_gets_its_own_registers():
    lines = hourly("time,Flat-1 import,Flat-1 export,shop import,shop export", "3,1,5,0", "2,0,1,4")
    assert read(lines).kw == {"Flat-1": [2, 2], "shop": [5, -3]}


def test_tariffs_take_turns_but_phases_are_all_needed():
    assert read(hourly("time,HT kWh,NT kWh", "2,", ",1", ",")).only == [2, 1, None]
    assert read(hourly("time,L1 kW,L2 kW", "2,1", ",1", "1,1")).only == [3, None, 2]


def test_a_sum_is_not_added_to_its_parts():
    assert read(hourly("time,Import kWh,Import T1 kWh,Import T2 kWh,Export kWh", "3,2,1,1", "1,0,1,0")).only == [2, 1]


def test_energy_is_preferred_to_the_same_meters_power():
    assert read(hourly("time,Energy (kWh),Power (kW)", "3,9", "1,9")).only == [3, 1]


def test_a_register_without_any_value_is_left_out():
    assert read(hourly("time,Import kWh,Export kWh", "3,", "1,")).only == [3, 1]


def test_counters_are_recognised_and_a_dip_is_mended():
    rows = [f"{5000 + 2 * hour if hour != 5 else 0},700" for hour in range(30)]
    assert read(hourly("time,Import kWh,Export kWh", *rows)).only == [2] * 29


def test_a_rising_load_without_a_unit_is_a_counter_only_when_said():
    lines = hourly("time,a", 1, 2, 4, 7)
    assert read(lines).only == [1, 2, 4, 7]
    assert read(lines, kind="counter").only == [1, 2, 3]


@pytest.mark.parametrize("header", ["meter", "Zählpunkt", "whatever", "building_id"])
def test_a_long_table_has_a_meter_for_each_key(header):
    keys = ("0071", "871234567890123456") if header != "whatever" else ("b", "a")
    rows = [f"{key},2026-03-14 0{hour}:00,{5 - hour + 3 * n}" for hour in range(3) for n, key in enumerate(keys)]
    assert list(read([f"{header},time,kwh", *rows]).kw.items()) == [(keys[0], [5, 4, 3]), (keys[1], [8, 7, 6])]


def test_a_row_for_each_register_with_status():
    rows = [
        "22:00;14-03-2026;22:15;Afname Dag;0,5;kWh;Gevalideerd",
        "22:00;14-03-2026;22:15;Injectie Dag;;kWh;Geen verbruik",
        "22:15;14-03-2026;22:30;Afname Nacht;0,25;kWh;Geschat",
        "22:15;14-03-2026;22:30;Injectie Nacht;1;kWh;Gevalideerd",
        "22:30;14-03-2026;22:45;Afname Nacht;;kWh;Geen gegevens",
        "22:30;14-03-2026;22:45;Injectie Nacht;0;kWh;Gevalideerd",
    ]
    header = "Van datum;Van tijdstip;Tot datum;Tot tijdstip;Register;Volume;Eenheid;Validatiestatus"
    result = read([header, *(f"14-03-2026;{row}" for row in rows)])
    assert (result.kw, result.quality) == ({"meter": [2, -3, None]}, {"meter": "meu"})


def test_values_that_disagree_are_unknown():
    result = read([*hourly("time,a", 3, 2, 1, 2), "2026-03-14 01:00,5"])
    assert result.only == [3, None, 1, 2]
    assert "line 6" in result.notes


def test_home_assistant_history_holds_power_and_leaves_other_sensors_out():
    states = {
        "sensor.kettle_power": [("00:00", 0), ("05:00", 2000), ("05:06", 0), ("06:00", "unavailable"), ("07:00", 0)],
        "sensor.house_energy": [("04:50", 100), ("05:20", 100.5), ("06:10", 101.3333333333)],
        "sensor.hall_temperature": [("00:10", 20.5), ("03:00", 20.1)],
        "light.hall": [("01:00", "on")],
    }
    rows = [f"{name},{state},2026-03-14T{at}:00.000Z" for name, changes in states.items() for at, state in changes]
    result = read(["entity_id,state,last_changed", *rows], step_s=3600)
    assert list(result.kw) == ["sensor.kettle_power", "sensor.house_energy"]
    assert result.kw["sensor.kettle_power"] == [0] * 5 + [0.2, None]
    assert result.kw["sensor.house_energy"][5] == 1


def test_influxdb_exports():
    head = [
        "#group,false,false,true,true,false,false,true,true,true",
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,string,string",
        "#default,_result,,,,,,,,",
        ",result,table,_start,_stop,_time,_value,_field,_measurement,entity_id",
    ]
    span = "2026-03-01T00:00:00Z,2026-04-01T00:00:00Z"
    lines = []
    for table, name in enumerate("ab"):
        lines += [
            *head,
            *(f",,{table},{span},2026-03-14T0{n}:00:00Z,{900 - 100 * n},value,W,{name}" for n in range(3)),
            "",
        ]
    assert read(lines).kw == {"a": [0.9, 0.8, 0.7], "b": [0.9, 0.8, 0.7]}
    version_1 = ["name,time,power", *(f"mains,{(1773446400 + 3600 * n) * 10**9},{900 - 100 * n}" for n in range(3))]
    assert read(version_1).kw == {"mains": [0.9, 0.8, 0.7]}


def test_flux_windows_are_stamped_at_their_ends():
    span = "2026-03-14T05:00:00Z,2026-03-14T08:00:00Z"
    rows = [f",,0,{span},2026-03-14T0{hour}:00:00Z,{1000 - 100 * hour},power_w" for hour in (6, 7, 8)]
    result = read([",result,table,_start,_stop,_time,_value,_field", *rows])
    assert (result.start, result.only) == ("2026-03-14T05:00:00Z", [0.4, 0.3, 0.2])


def test_samples_of_no_known_kind_need_a_unit():
    lines = ["entity_id,state,last_changed", *(f"sensor.x,{9 - n},2026-03-14T00:{n * n:02}:00Z" for n in range(7))]
    with pytest.raises(InputError, match="--unit"):
        read(lines)
    assert read(lines, unit="kW").only[0] == round((9 + 8 * 3 + 7 * 5 + 6 * 6) / 15, 9)
