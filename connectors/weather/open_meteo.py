"""One request to Open-Meteo's forecast API, and its answer in the agent's units."""

import contextlib
import http.client
import math
import time
import urllib.request
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import urlencode

import orjson

from ..domain.errors import UnavailableError
from ..domain.grid import DAY_S
from ..domain.readings import WEATHER
from ..domain.requests import open_directly, retry_after_s

MAX_BYTES = 2**20  # an answer with five weeks of hours has about 30 KB
_MOST_HOURS = 2000
_TIMEOUT_S = 30.0
_LEAST_DAYS = 7
_SPARE_DAYS = 5  # beyond the horizon: today counts whole, the models see a day more, and the rest is for an outage
_VARIABLES = {  # Open-Meteo's name and unit for each of WEATHER
    "temperature": ("temperature_2m", "°C"),
    "humidity": ("relative_humidity_2m", "%"),
    "wind_speed": ("wind_speed_10m", "m/s"),
    "solar": ("shortwave_radiation", "W/m²"),
}

Row = tuple[float, tuple[float, ...]]  # a time, and values in the order of WEATHER


class Place(NamedTuple):
    latitude: float
    longitude: float


@dataclass(frozen=True)
class OpenMeteo:
    url: str  # without credentials: it is logged
    api_key: str | None = field(default=None, repr=False)
    horizon_s: int = DAY_S

    def fetch(self, place: Place, past_days: int) -> list[Row]:
        """The hours from so many days before today until past the horizon. Raises only `UnavailableError`."""
        query = {
            **place._asdict(),
            "hourly": ",".join(name for name, _ in _VARIABLES.values()),
            "wind_speed_unit": "ms",
            "timeformat": "unixtime",  # local times would run on through a change of the clocks
            "past_days": past_days,
            "forecast_days": max(_LEAST_DAYS, math.ceil(self.horizon_s / DAY_S) + _SPARE_DAYS),
            **({"apikey": self.api_key} if self.api_key else {}),
        }
        try:
            with open_directly(urllib.request.Request(f"{self.url}?{urlencode(query)}"), _TIMEOUT_S) as response:
                status, wait_s, body = response.status, retry_after_s(response), _read(response)
            if status == 200:
                return parse(body)
        except (OSError, http.client.HTTPException) as error:
            raise UnavailableError(self._say("cannot be reached", getattr(error, "reason", error))) from None
        except ValueError as error:
            raise UnavailableError(self._say("gave an unusable answer", error)) from None
        raise UnavailableError(self._say(f"answered {status}", _reason(body)), retry_after_s=wait_s)

    def _say(self, what: str, detail: object) -> str:
        text = str(detail)
        if self.api_key:
            text = text.replace(self.api_key, "***").replace(urlencode({"": self.api_key})[1:], "***")
        return f"{self.url} {what}: {''.join(filter(str.isprintable, text[:200]))}".removesuffix(": ")


def parse(body: bytes) -> list[Row]:
    """Radiation is the mean of the hour before its stamp, so it gets a row of its own in the middle of that hour."""
    try:
        document = orjson.loads(body)
        times_s = [_number(time_s) for time_s in document["hourly"]["time"]]
        if len(times_s) > _MOST_HOURS or not all(0 < time_s < 2**32 for time_s in times_s):
            raise ValueError("its times are not those that were asked for")
        columns = []
        for name, unit in map(_VARIABLES.__getitem__, WEATHER):
            values = [_number(value) for value in document["hourly"][name]]
            if len(values) != len(times_s):
                raise ValueError(f"{name} does not have one value for each hour")
            if (given := document["hourly_units"][name]) != unit and not all(map(math.isnan, values)):
                raise ValueError(f"{name} is in {given}, not in {unit}")
            columns.append(values)
    except (orjson.JSONDecodeError, KeyError, TypeError):
        raise ValueError("it is not an hourly forecast in JSON") from None
    rows: list[Row] = []
    for time_s, *instant, solar in zip(times_s, *columns, strict=True):
        rows += [(time_s - 1800, (*[math.nan] * len(instant), solar)), (time_s, (*instant, math.nan))]
    if known := [row for row in rows if not all(map(math.isnan, row[1]))]:
        return known
    raise ValueError("it holds no values")


def _number(value: object) -> float:
    return float(value) if isinstance(value, int | float) and not isinstance(value, bool) else math.nan


def _read(response: http.client.HTTPResponse) -> bytes:
    body, deadline_s = b"", time.monotonic() + _TIMEOUT_S
    while piece := response.read1(2**16):
        body += piece
        if len(body) > MAX_BYTES:
            raise ValueError(f"it is longer than {MAX_BYTES // 2**20} MB")
        if time.monotonic() > deadline_s:
            raise TimeoutError("timed out")
    return body


def _reason(body: bytes) -> object:
    with contextlib.suppress(orjson.JSONDecodeError, KeyError, TypeError):
        return orjson.loads(body)["reason"]
    return ""
