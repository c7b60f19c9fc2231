from typing import Annotated

import typer

from ....connectors.files.options import FileOptions
from ...config import load_config
from . import _history_options as flags
from ._file_options import with_file_flags


@with_file_flags
def command(
    load: flags.LoadArgument,
    weather: flags.WeatherOption = None,
    sensors: flags.SensorsOption = None,
    timezone: flags.TimezoneOption = None,
    step: flags.StepOption = None,
    config_file: flags.ConfigOption = None,
    settings: flags.SetOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    *,
    options: FileOptions,
) -> None:
    """Show how people use each zone's AC, lights and sockets, and which inputs suit its network."""
    config = load_config(config_file, settings or (), timezone=timezone, step=step)

    from ...lab.behaviour import describe, study, to_json
    from ...past.walk import read_past
    from ..console import notes_console

    console = notes_console()
    findings = study(read_past(load, weather, sensors, config, options, console.print), config, console.print)
    print(to_json(findings) if as_json else describe(findings))
