"""Where a time zone is, by the tz database."""

import re
from importlib import resources
from typing import NamedTuple

# Names that are linked to a city of another country, because its clocks agree.
_ABROAD = re.compile(r"[A-Z]{2}T|Iceland|.*/(Asmera|Coral_Harbour|Jan_Mayen|Ponape|Timbuktu|Truk|Virgin|Yap)")


class City(NamedTuple):
    country: str
    latitude: float


def city_of(timezone: str) -> City | None:
    """An older name, such as `US/Eastern`, counts too. `UTC` and abbreviations such as `CET` have no city."""
    folder = resources.files("tzdata").joinpath("zoneinfo")
    cities = folder.joinpath("zone.tab").read_text("utf-8")
    names = [timezone]
    if not _ABROAD.fullmatch(timezone):
        names += re.findall(rf"^L (\S+) {re.escape(timezone)}$", folder.joinpath("tzdata.zi").read_text("utf-8"), re.M)
    for name in names:
        if found := re.search(rf"^(\w\w)\t([+-])(\d\d)(\d\d)\S+\t{re.escape(name)}(\t|$)", cities, re.M):
            return City(found[1], float(f"{found[2]}1") * (int(found[3]) + int(found[4]) / 60))
    return None
