"""Where a time zone is, by the tz database."""

import re
from importlib import resources
from typing import NamedTuple

# Names that are linked to a city of another country, because its clocks agree.
_ABROAD = re.compile(r"[A-Z]{2}T|Iceland|.*/(Asmera|Coral_Harbour|Jan_Mayen|Ponape|Timbuktu|Truk|Virgin|Yap)")


class City(NamedTuple):
    country: str
    latitude: float
    longitude: float


def city_of(timezone: str) -> City | None:
    """An older name, such as `US/Eastern`, counts too. `UTC` and abbreviations such as `CET` have no city."""
    folder = resources.files("tzdata").joinpath("zoneinfo")
    cities = folder.joinpath("zone.tab").read_text("utf-8")
    names = [timezone]
    if not _ABROAD.fullmatch(timezone):
        names += re.findall(rf"^L (\S+) {re.escape(timezone)}$", folder.joinpath("tzdata.zi").read_text("utf-8"), re.M)
    for name in names:
        if found := re.search(
            rf"^(\w\w)\t([+-])(\d\d)(\d\d)\d*([+-])(\d{{3}})(\d\d)\d*\t{re.escape(name)}(\t|$)", cities, re.M
        ):
            degrees = (float(f"{found[at]}1") * (int(found[at + 1]) + int(found[at + 2]) / 60) for at in (2, 5))
            return City(found[1], *degrees)
    return None
