"""Keeps the terminal, or a log, up to date with the demo."""

import threading
import time
from collections.abc import Iterator

from rich.console import Console
from rich.live import Live
from rich.text import Text

from . import view
from .scene import Moment
from .simulator import Building
from .stage import FAST_UNTIL_S, Stage

_FRAME_S = 0.25


def show(building: Building, stage: Stage, stop: threading.Event, duration_s: float) -> None:
    """Until `stop` is set, or for `duration_s` from the first forecast."""
    console = Console()
    address = stage.config.mqtt.settings.address
    watch = f"mosquitto_sub -h {address.host} -p {address.port} -t 'metercast/forecast/#'"
    page = f"http://{stage.config.web.listen}"
    token = stage.config.web.revealed_write_token
    lines = f"The forecasts are on MQTT: {watch}\nThe web page is at {page}\nTo mark spans there, sign in with {token}"
    Console(stderr=True, soft_wrap=True).print(Text(lines))
    moments = _moments(stage, stop, duration_s)
    if not console.is_terminal or console.is_dumb_terminal or not console.encoding.startswith("utf"):
        for moment in moments:
            print(view.describe(building, moment), flush=True)
        return
    picture = None
    waiting = Text(f"Waiting for the first forecast. The web page is at {page}")
    with Live(waiting, console=console, screen=True, auto_refresh=False) as live:
        for moment in moments:
            doing = "fast-forwarding" if moment.forecasts.start_s < FAST_UNTIL_S else "Ctrl-C stops"
            footer = f"Open {page}  ·  token {token}  ·  {doing}  ·  {address}"
            picture = view.render(building, moment, footer, console.width, console.height)
            live.update(picture, refresh=True)
    if picture:
        console.print(picture)


def _moments(stage: Stage, stop: threading.Event, duration_s: float) -> Iterator[Moment]:
    shown, end_s = None, float("inf")
    while not stop.wait(_FRAME_S) and time.monotonic() < end_s:
        if (moment := stage.scene.moment) is not None and moment is not shown:
            shown, end_s = moment, min(end_s, time.monotonic() + duration_s)
            yield moment
