"""From an MQTT message to readings. `routing` gives each topic to `native`, to `channels` or to a device's preset."""

from ....connectors.devices.payloads.rejected import Rejected
from .native import NATIVE_KEYS, READINGS_PREFIX, WEATHER_PREFIX
from .routing import Decoded, Decoder

__all__ = ["NATIVE_KEYS", "READINGS_PREFIX", "WEATHER_PREFIX", "Decoded", "Decoder", "Rejected"]
