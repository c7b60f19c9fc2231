"""Who reads each topic."""

from dataclasses import dataclass, field

from ....connectors.devices.payloads.rejected import Rejected
from ....connectors.devices.payloads.told import EVENT_PREFIX, INPUT_PREFIX, parse_told
from ....connectors.devices.payloads.topics import Filters, without_covered
from ....connectors.devices.payloads.weather import parse_weather
from ....connectors.domain.errors import InputError
from ....connectors.domain.grid import Grid
from ....connectors.domain.ids import check_id
from ....connectors.domain.readings import Message, Reading, WeatherReading
from ....connectors.domain.told import Event, Input
from ...config import Config
from ...config.meters import ChannelConfig, MeterConfig
from ..meter import RETAINED
from .channels import Tap, decode_channels, tap_of
from .dating import UNKNOWN_AGE, Dating, OnRedate, OnWarning, Stream
from .native import READINGS_PREFIX, WEATHER_PREFIX, decode_native
from .presets import DeviceReader, DeviceTap

_OWN_PREFIX = "metercast/"

Decoded = Reading | WeatherReading | Event | Input


@dataclass(slots=True)
class _Route:
    taps: list[Tap]
    devices: list[DeviceTap] = field(default_factory=list)
    native: str | None = None
    site: str | None = None
    stream: Stream = field(default_factory=Stream)  # of the native topic


class Decoder:
    def __init__(
        self,
        config: Config,
        grid: Grid | None = None,
        on_redate: OnRedate | None = None,
        on_warning: OnWarning | None = None,
    ) -> None:
        self._grid = grid or config.grid
        self._max_bytes = config.limits.payload_bytes
        self._channels: dict[str, list[tuple[MeterConfig, ChannelConfig]]] = {}
        for meter in config.meters:
            for channel in () if meter.has_entities else meter.channels:
                self._channels.setdefault(channel.topic, []).append((meter, channel))
        self._filters = Filters(self._channels)
        self._max_cached = 4 * config.limits.meters + 2 * len(self._channels) + 1000
        self._routes: dict[str, _Route] = {}
        self._dating = Dating(config, self._grid.zone, self._max_cached, on_redate, on_warning)
        self._devices = DeviceReader(config.meters, self._max_cached)

    def topics(self) -> list[str]:
        own = [f"{prefix}#" for prefix in (READINGS_PREFIX, WEATHER_PREFIX, EVENT_PREFIX, INPUT_PREFIX)]
        return without_covered([*own, *self._channels, *self._devices.topics])

    def decode(self, message: Message) -> list[Decoded]:
        """The readings in a message, of which there may be none. Raises `Rejected` and nothing else."""
        route = self._routes.get(message.topic) or self._route(message.topic)
        try:
            if len(message.payload) > self._max_bytes:
                raise Rejected("too_big", f"the payload has more than {self._max_bytes} bytes")
            if route.devices:
                return [*self._decode_devices(route, message)]
            if route.taps:
                return [*decode_channels(route.taps, message, self._dating)]
            if route.native:
                return [*decode_native(route.native, message, self._dating, route.stream, self._grid.step_s)]
            if route.site:
                return [*parse_weather(route.site, message, self._grid.zone)]
            if message.topic.startswith((EVENT_PREFIX, INPUT_PREFIX)):
                return [*parse_told(message, self._grid.zone)]
        except Rejected as rejected:
            rejected.meter = rejected.meter or (route.taps[0].id if route.taps else route.native)
            raise
        return []

    def _route(self, topic: str) -> _Route:
        route = _Route([], [] if topic.startswith(_OWN_PREFIX) else self._devices.taps(topic))
        for pattern, matches in self._filters.matching(topic):
            route.taps += [tap_of(meter, channel, matches) for meter, channel in self._channels[pattern]]
        try:
            if not route.taps and topic.startswith(READINGS_PREFIX):
                route.native = check_id(topic.removeprefix(READINGS_PREFIX))
                route.stream = self._dating.new_stream(route.native)
            elif not route.taps and topic.startswith(WEATHER_PREFIX):
                route.site = check_id(topic.removeprefix(WEATHER_PREFIX))
        except InputError as error:
            raise Rejected("bad_id", str(error)) from None
        if len(self._routes) >= self._max_cached:
            self._routes.clear()
        if len(topic) <= 1000:
            self._routes[topic] = route
        return route

    def _decode_devices(self, route: _Route, message: Message) -> list[Reading]:
        readings: list[Reading] = []
        refusal = None
        for tap in route.devices:
            try:
                for reading, stamp, may_be_idle in self._devices.read(tap, message):
                    if dated := self._dating.dated(reading, stamp, message):
                        readings.append(dated)
                    elif may_be_idle:
                        readings.append(reading._replace(channel=reading.channel + RETAINED))
                    else:
                        refusal = Rejected("retained", UNKNOWN_AGE, reading.meter)
            except Rejected as rejected:
                refusal = rejected
                refusal.meter = refusal.meter or tap.id
        try:
            readings += decode_channels(route.taps, message, self._dating)
        except Rejected as rejected:
            refusal = rejected
        if refusal and not readings:
            raise refusal
        return readings
