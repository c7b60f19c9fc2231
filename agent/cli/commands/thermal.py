from pathlib import Path
from typing import Annotated

import typer

from ....connectors.files.options import FileOptions
from ...config import load_config
from . import _history_options as flags
from ._file_options import with_file_flags


@with_file_flags
def command(
    load: flags.LoadArgument,
    sensors: Annotated[Path, typer.Option(help="A file of indoor temperature, and any occupancy or CO₂.")],
    weather: Annotated[Path, typer.Option(help="A file of outdoor temperature, and any solar radiation.")],
    timezone: flags.TimezoneOption = None,
    step: flags.StepOption = None,
    config_file: flags.ConfigOption = None,
    settings: flags.SetOption = None,
    json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    *,
    options: FileOptions,
) -> None:
    """Fit each zone's thermal resistance and heat capacity, and say whether the data can tell them."""
    config = load_config(config_file, settings or (), timezone=timezone, step=step)

    import orjson

    from ...lab.thermal import as_text, fit_zones
    from ...past.walk import read_past, with_conditions
    from ..console import notes_console

    note = notes_console().print
    loads = read_past(load, None, None, config, options, note).loads
    past = with_conditions(loads, weather, sensors, config.given_timezone, note)
    if not config.zones:
        note("the config has no [[zones]], so each load is taken as the sockets of a zone of its own")
    reports = fit_zones(past, config)
    print(orjson.dumps({"zones": reports}).decode() if json else "\n\n".join(map(as_text, reports)))
