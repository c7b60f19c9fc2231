import json

import pytest
from rooms import AIR_CHANGES, C_KWH_PER_K, COP, R_K_PER_KW, VOLUME_M3, office
from typer.testing import CliRunner

from metercast.agent import InputError
from metercast.agent.cli import build_app

ZONE = f"""
[[zones]]
id = "[b]room"
ac = ["ac"]
lights = ["lights"]
plugs = ["plugs"]
cop = {COP}
volume_m3 = {VOLUME_M3}
air_changes = {AIR_CHANGES}
"""


@pytest.fixture
def thermal(tmp_path):
    def run(room, config, *flags, sensors=("co2", "indoor_temperature"), owner="[b]room:"):
        load, weather, sensed, settings = (tmp_path / name for name in ("l.csv", "w.csv", "s.csv", "c.toml"))
        room[["ac", "lights", "plugs"]].to_csv(load)
        room[["temperature", "solar"]].to_csv(weather)
        room[list(sensors)].add_prefix(owner).to_csv(sensed)
        settings.write_text(f'step = "15m"\n{config}')
        arguments = ["thermal", load, "--unit", "kW", "--weather", weather, "--sensors", sensed, "-c", settings, *flags]
        return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False).stdout

    return run


def test_it_finds_r_and_c_with_people_from_co2_and_says_why_another_zone_has_none(thermal):
    room = office("15min")
    found, other = json.loads(thermal(room, f'{ZONE}[[zones]]\nid = "plugs"', "--json"))["zones"]
    assert found["r_k_per_kw"]["value"] == pytest.approx(R_K_PER_KW, rel=0.03)
    assert found["c_kwh_per_k"]["value"] == pytest.approx(C_KWH_PER_K, rel=0.03)
    assert found["mean_occupants"] == pytest.approx(room.occupancy.mean(), rel=0.03)
    assert (found["identified"], found["occupants_from"], found["warnings"]) == (True, "co2", [])
    assert (other["identified"], other["r_k_per_kw"], other.keys()) == (False, None, found.keys())
    assert "no indoor_temperature" in other["warnings"][0]


def test_it_prints_that_a_thermostat_hides_them(thermal):
    text = thermal(office("15min", thermostat=True)[96:], ZONE)
    assert text.startswith("[b]room: the data do not identify R and C\n  R ")
    assert "Warning: the indoor temperature mostly stays within" in text


def test_without_zones_each_load_is_one(thermal):
    reports = json.loads(thermal(office("15min"), "", "--json", owner=""))["zones"]
    found = {report["zone"]: report for report in reports}
    assert found.keys() == {"ac", "lights", "plugs"}
    assert "heat seems to cool the zone" in " ".join(found["ac"]["warnings"])


@pytest.mark.parametrize(
    ("config", "sensors", "words"),
    [
        (ZONE, ["co2"], "has no indoor_temperature"),
        (ZONE, ["indoor_temperature"], "fewer than 24 pairs"),
        (ZONE.replace('["ac"]', '["chiller"]'), ["co2"], "needs 'chiller'"),
        (ZONE.replace('["ac"]', '["plugs/fan"]'), ["co2"], "'plugs/fan' is listed twice, as it is part of 'plugs'"),
        (ZONE * 2, ["co2"], "2 zones have the id"),
    ],
)
def test_bad_input_is_named(thermal, config, sensors, words):
    with pytest.raises(InputError, match=words):
        thermal(office("15min")[:20], config, sensors=sensors)
