"""Home Assistant's Energy dashboard as a table for the terminal, and as a commented config."""

from collections.abc import Mapping, Sequence
from typing import Any

from ....connectors.home_assistant.dashboard import Home, Source
from ...config.home_assistant import TOKEN_VARIABLE
from .writing import pairs, plain, toml


def table(home: Home) -> list[str]:
    rows = [
        (meter if not index else "", f"{'+' if source.sign > 0 else '-'} {plain(source.name)}", source)
        for meter, sources in (("home", _load(home)), ("solar", home.solar))
        for index, source in enumerate(sources)
    ]
    width = max(len(term) for _, term, _ in rows)
    return [f"{meter:7}{term:{width}}  {source.role}, in {plain(source.unit)}" for meter, term, source in rows]


def config_text(
    home: Home, about: Mapping[str, Any], timezone: str, connection: Mapping[str, str], mqtt: Mapping[str, str]
) -> str:
    """`about` is Home Assistant's own config. Without `mqtt` the agent gets no broker."""
    place = {key: round(float(about[key]), 2) for key in ("latitude", "longitude") if about.get(key) is not None}
    known = {
        "weather": (home.weather, "weather.home", "its clouds also drive the solar forecast"),
        "price": (home.price, "sensor.electricity_price", "for a load that follows the price"),
        "calendar": (home.calendar, "calendar.metercast", "each of its entries is an absence"),
    }
    lines = [
        "# Written by `metercast init` from the Energy dashboard. docs/home-assistant.md explains the entries.",
        "",
        f"timezone = {toml(timezone)}",
        *(pairs(place) if len(place) == 2 and any(place.values()) else ()),
        'step = "30m"  # the length of a slot: 5m, 15m, 30m or 1h',
        'horizon = "48h"  # how far forecasts reach, up to 7d',
        'state_dir = "state"  # beside this file',
        "",
        "[home_assistant]",
        *pairs(connection),
        *(
            []
            if "token_file" in connection
            else [f"# The token is not kept here: set {TOKEN_VARIABLE}, or token_file."]
        ),
        *(f"{'# ' * (not found)}{key} = {toml(found or like)}  # {why}" for key, (found, like, why) in known.items()),
        "",
        "[mqtt]",
        *(pairs(mqtt) or ["enabled = false  # the agent needs no broker of its own"]),
        "",
        "# What the home uses by itself. Take off whatever your planner schedules.",
        *_meter({"id": "home"}, _load(home), home.devices),
    ]
    if home.solar:
        lines += ["", *_meter({"id": "solar", "kind": "pv"}, home.solar, [])]
    return "\n".join([*lines, *([""] * bool(home.notes)), *(f"# {plain(note)}" for note in home.notes), ""])


def _load(home: Home) -> list[Source]:
    return [*home.grid, *home.solar, *home.battery, *home.cars]


def _meter(keys: Mapping[str, str], sources: Sequence[Source], offered: Sequence[Source]) -> list[str]:
    def channel(source: Source) -> str:
        entry = {"entity": source.name, "unit": source.unit} | ({"sign": -1} if source.sign < 0 else {})
        return f"{toml(entry)},  # {source.role}"

    channels = [*(f"  {channel(one)}" for one in sources), *(f"  # {channel(one)}" for one in offered)]
    return ["[[meters]]", *pairs(keys), "channels = [", *channels, "]"]
