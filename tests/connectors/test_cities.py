import pytest

from metercast.connectors.domain.cities import city_of


@pytest.mark.parametrize(
    ("zone", "country", "latitude"),
    [("Europe/Berlin", "DE", 52.5), ("US/Eastern", "US", 40.7), ("Australia/ACT", "AU", -33.9), ("GB", "GB", 51.5)],
)
def test_a_zone_has_its_city_under_an_older_name_too(zone, country, latitude):
    assert city_of(zone)[:2] == (country, pytest.approx(latitude, abs=0.1))


def test_a_city_has_a_longitude_with_or_without_seconds():
    assert [round(city_of(zone).longitude, 1) for zone in ("Europe/Berlin", "America/Denver")] == [13.4, -105.0]


@pytest.mark.parametrize("zone", ["UTC", "CET", "EST", "Etc/GMT-1", "Iceland"])
def test_no_country_is_guessed(zone):
    assert city_of(zone) is None
