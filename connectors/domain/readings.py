"""What arrives: messages, and the readings that they are decoded into."""

from typing import Literal, NamedTuple

Kind = Literal["power", "counter", "interval"]
SensorKind = Literal["occupancy", "co2", "indoor_temperature"]

SENSORS: tuple[SensorKind, ...] = ("occupancy", "co2", "indoor_temperature")
WEATHER = ("temperature", "humidity", "wind_speed", "solar")  # °C, relative %, m/s, W/m²
PLAUSIBLE_WEATHER = ((-90, 65), (0, 105), (0, 120), (-50, 2000))


class Message(NamedTuple):
    topic: str
    payload: bytes
    arrived_s: float
    retained: bool = False


class Reading(NamedTuple):
    """One value of one channel of a meter, or of a sensor attached to a meter or group."""

    meter: str
    channel: str  # unique within the meter, and stable across restarts
    kind: Kind | SensorKind
    time_s: float  # UTC epoch; for an interval, its end
    value: float  # kW for power, kWh for counter and interval; NaN for "no value"
    seconds: float = 0.0  # the length of an interval
    stamped: bool = True  # False where `time_s` is only the time of arrival
    sent_s: float | None = None  # the stamp as it was sent, whether or not it was believed
    revision: float = 0.0  # of two versions of an interval, the one with the higher counts


class WeatherReading(NamedTuple):
    site: str
    time_s: float
    values: tuple[float, ...]  # in the order of WEATHER; NaN where not given
