"""`metercast demo`: the whole path of a reading, with nothing to set up."""

import math
import sys
from typing import Annotated

import typer

from ....connectors.domain.errors import InputError, ServiceError, UnavailableError
from ...config.section import parse_duration
from ._state_options import exit_on, stop_on_signals


def command(
    duration: Annotated[
        str | None, typer.Option(help="Stop this long after the first forecast, such as 30s.", show_default=False)
    ] = None,
    speed: Annotated[float, typer.Option(help="How many times faster than real time the clock runs.")] = 7200,
    port: Annotated[int, typer.Option(min=0, max=65_535, help="The broker's port. If taken, or 0: a free one.")] = 1883,
    web_port: Annotated[int, typer.Option(min=0, max=65_535, help="The web page's port, likewise.")] = 8420,
    seed: Annotated[int, typer.Option(min=0, help="Simulate other habits and weather.")] = 0,
    market: Annotated[bool, typer.Option("--market", help="Leave the positions to a bidder of your own.")] = False,
) -> None:
    """Watch the agent forecast a simulated building, through a broker of its own. Nothing is left behind."""
    duration_s = math.inf if duration is None else parse_duration(duration)
    if not speed >= 1:
        raise InputError("--speed must be at least 1")
    stop = stop_on_signals("SIGINT", "SIGTERM", "SIGHUP")
    print("Starting a broker, the agent and a simulated block of flats and desks. Ctrl-C stops.", file=sys.stderr)

    from ..demo.show import show
    from ..demo.simulator import Building
    from ..demo.stage import running

    building = Building(seed)
    with (
        exit_on(ServiceError, UnavailableError),
        running(building, stop, port=port, web_port=web_port, speed=speed, market=market) as stage,
    ):
        show(building, stage, stop, duration_s)
