"""`metercast demo`: the whole path of a reading, with nothing to set up."""

import math
import signal
import sys
import threading
from types import FrameType
from typing import Annotated

import typer

from ....connectors.domain.errors import InputError, ServiceError


def command(
    duration: Annotated[
        str | None, typer.Option(help="Stop this long after the first forecast, such as 30s.", show_default=False)
    ] = None,
    speed: Annotated[float, typer.Option(help="How many times faster than real time the clock runs.")] = 7200,
    port: Annotated[int, typer.Option(min=0, max=65_535, help="The broker's port. If taken, or 0: a free one.")] = 1883,
    web_port: Annotated[int, typer.Option(min=0, max=65_535, help="The web page's port, likewise.")] = 8420,
    seed: Annotated[int, typer.Option(min=0, help="Simulate other habits and weather.")] = 0,
) -> None:
    """Watch the agent forecast a simulated building, through a broker of its own. Nothing is left behind."""
    from ...config.section import parse_duration

    duration_s = math.inf if duration is None else parse_duration(duration)
    if not speed >= 1:
        raise InputError("--speed must be at least 1")
    stop = threading.Event()

    def ask_to_stop(number: int, _: FrameType | None) -> None:
        signal.signal(number, signal.SIG_DFL)
        stop.set()

    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), ask_to_stop)
    print("Starting a broker, the agent and a simulated block of flats and desks. Ctrl-C stops.", file=sys.stderr)

    from ....connectors.domain.errors import UnavailableError
    from ..demo.show import show
    from ..demo.simulator import Building
    from ..demo.stage import running

    building = Building(seed)
    try:
        with running(building, stop, port=port, web_port=web_port, speed=speed) as stage:
            show(building, stage, stop, duration_s)
    except (ServiceError, UnavailableError) as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
