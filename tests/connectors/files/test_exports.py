"""Invented files in the shapes that utilities and devices give, each with the same net energy in two quarter hours."""

import json

import pytest
from file_cases import hourly, read

from metercast.connectors.domain.errors import InputError

# In the first quarter hour 0.5 kWh comes in and nothing goes out. In the second, 0.25 kWh comes in and 1 goes out.
START, MIDDLE, END = "2026-03-14 00:00", "2026-03-14 00:15", "2026-03-14 00:30"
EXPORTS = {
    "title rows and last minutes": """Name,A CUSTOMER
        Address,"1 MAIN ST, TOWN"

        TYPE,DATE,START TIME,END TIME,USAGE (kWh),COST,NOTES
        Electric usage,2026-03-14,00:00,00:14,0.5,$0.22
        Electric usage,2026-03-14,00:15,00:29,-0.75,$0.00""",
    "unit in the title, stamps at the end": """Identifiant PRM;Type de donnees;Date de debut;Unite
        0000;Courbe de charge;09/08/2025;W
        Horodate;Valeur
        2026-03-14T01:15:00+01:00;2000
        2026-03-14T01:30:00+01:00;-3000""",
    "four counters": f"""time,Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh
        {START},8000,4000,3000,7000
        {MIDDLE},8000.5,4000,3000,7000
        {END},8000.75,4000,3001,7000""",
    "numbered tariffs": f"""time,electricity_delivered_1,electricity_returned_1,electricity_delivered_2
        {START},8000,3000,10
        {MIDDLE},8000.5,3000,10
        {END},8000.75,3001,10""",
    "a log with a series for each register": f"""entity_id,state,last_changed
        sensor.house_import,8000,{START}Z
        sensor.house_import,8000.5,{MIDDLE}Z
        sensor.house_import,8000.75,{END}Z
        sensor.house_export,3000,{START}Z
        sensor.house_export,3000,{MIDDLE}Z
        sensor.house_export,3001,{END}Z""",
    "registers under a status header": f"""MPRN,Read Value,Read Type,Read Date and End Time
        10001234567,2,Active Import Interval (kW),{MIDDLE}
        10001234567,0,Active Export Interval (kW),{MIDDLE}
        10001234567,1,Active Import Interval (kW),{END}
        10001234567,4,Active Export Interval (kW),{END}""",
    "market suffixes": f"""time,NMI,channel,kWh
        {START},61,E1,0.5
        {START},61,B1,0
        {MIDDLE},61,E1,0.25
        {MIDDLE},61,B1,1""",
    "codes beside the value": f"""Mittauspisteen tunnus;Tuotteen tyyppi;Mittari;Yksikkö;Alkuaika;Määrä;Luokka
        643000000000000001;8716867000030;1SAG1;kWh;{START};0,5;0
        643000000000000001;8716867000030;1SAG1;kWh;{MIDDLE};-0,75;0""",
    "generation and net": f"time,Consumption kWh,Generation kWh,Net kWh\n{START},0.5,0,0.5\n{MIDDLE},0.25,1,-0.75",
    "production beside export": f"time,Produced Wh,Export Wh,Import Wh\n{START},9,0,500\n{MIDDLE},1500,1000,250",
    "own use": f"Fecha;AE_kWh;AS_KWh;AE_AUTOCONS_kWh\n{START};0,5;0;7\n{MIDDLE};0,25;1;7",
    "status W, twice": f"Zählpunkt;DE1\nZeit;Last [kW];Status;Q [kvar];Status\n{START};2;W;1;W\n{MIDDLE};-3;W;1;W",
    "a phase after the unit": f"time,Active energy Wh (A),Returned energy Wh (A),Min V\n{START},500,0,229\n"
    f"{MIDDLE},250,1000,230",
    "readings beside their differences": f"Zeit;Zählerstand (kWh);Verbrauch (kWh)\n{START};8000;0,5\n"
    f"{MIDDLE};8000,5;-0,75",
    "OBIS power": f"time;1-1:1.5.0 [kW];1-1:2.5.0 [kW]\n{START};2;0\n{MIDDLE};1;4",
    "kWatts": f"time,Mains (kWatts)\n{START},2\n{MIDDLE},-3",
    "Cyrillic unit": f"time;Мощность, кВт\n{START};2\n{MIDDLE};-3",
    "brackets for minus": f"time,kWh\n{START},0.5\n{MIDDLE},(0.75)",
    "an API's answer": json.dumps({"count": 2, "results": [{"start": START, "kW": 2}, {"start": MIDDLE, "kW": -3}]}),
    "JSON columns": json.dumps({"time": [START, MIDDLE], "kW": [2, -3]}, indent=1),
}


@pytest.mark.parametrize("text", EXPORTS.values(), ids=EXPORTS)
def test_an_export_gives_one_meter_of_import_minus_export(text):
    result = read(text)
    assert (result.start, result.step_s, result.only) == ("2026-03-14T00:00:00Z", 900, [2, -3])


def test_central_european_headers_are_decoded():
    result = read(f"Čas;Odběr [kWh];Dodávka [kWh]\n{START};0,5;0\n{MIDDLE};0,25;1".encode("cp1250"))
    assert result.only == [2, -3]


def test_production_among_other_meters_is_a_load():
    lines = hourly("time,Consumption kWh,Production kWh,Office kWh", "3,2,1", "1,1,1")
    assert read(lines).kw == {"Consumption": [3, 1], "Production": [2, 1], "Office": [1, 1]}


def test_whole_numbers_under_any_header_may_be_the_meters():
    lines = ["time,client,kWh", f"{START},101,2", f"{START},102,4", f"{MIDDLE},101,1", f"{MIDDLE},102,3"]
    assert read(lines).kw == {"101": [8, 4], "102": [16, 12]}


def test_an_unknown_spelling_of_hours_is_not_taken_for_meters():
    rows = [f"2026-03-{day},{hour},{day - len(hour)}" for day in (14, 15, 16) for hour in ("one", "three")]
    with pytest.raises(InputError, match="needs a time of day"):
        read(["date,hour,kWh", *rows])


def test_a_filler_is_no_value_unless_other_values_come_near_it():
    assert read(hourly("time,a", 2, -9999, 1)).only == [2, None, 1]
    assert read(hourly("time,a", -9000, -9999, 1)).only == [-9000, -9999, 1]


def test_power_without_a_unit_is_pointed_out():
    assert "if it is power, pass --unit W" in read(hourly("time,power", 300, 200)).notes


def test_energy_that_never_changes_is_pointed_out():
    assert "pass --kind counter" in read(hourly("time,Import kWh", *[12345.6] * 24)).notes


def test_a_table_may_have_a_column_for_each_time_or_each_day():
    assert read([f"meter,{START},{MIDDLE},{END}", "a,2,1,2", "b,1,,3"]).kw == {"a": [8, 4, 8], "b": [4, None, 12]}
    days = ["time,2026-03-14,2026-03-15,2026-03-16", *(f"{hour:02}:00,3,1,2" for hour in range(24))]
    assert read(days).only == [3] * 24 + [1] * 24 + [2] * 24
