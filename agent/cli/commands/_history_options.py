"""The arguments of the commands that learn from a file of past loads."""

from pathlib import Path
from typing import Annotated

import typer

LoadArgument = Annotated[Path, typer.Argument(help="A file of past loads.", show_default=False)]
WeatherOption = Annotated[Path | None, typer.Option(help="A file of weather, taken as a perfect forecast.")]
SensorsOption = Annotated[Path | None, typer.Option(help="A file of occupancy, CO₂ and indoor temperature.")]
EventsOption = Annotated[Path | None, typer.Option(help="A file of events: meter, kind, start and end.")]
InputsOption = Annotated[Path | None, typer.Option(help="A file of inputs, such as prices or bookings.")]
TimezoneOption = Annotated[
    str | None, typer.Option(help="The local time zone, such as Europe/Berlin.", show_default="UTC")
]
StepOption = Annotated[str | None, typer.Option(help="5m, 15m, 30m or 1h.", show_default="1h")]
HorizonOption = Annotated[str | None, typer.Option(help="How far forecasts reach.", show_default="24h")]
ConfigOption = Annotated[Path | None, typer.Option("--config", "-c", help="Take settings from this config.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set a key of the config, as network.inputs=fs5. Repeatable."),
]
