"""`metercast read`."""

import io
import sys
from pathlib import Path
from typing import Annotated

import typer

from ...connectors.files.options import FileOptions
from ._file_options import with_file_flags


@with_file_flags
def command(
    file: Annotated[Path, typer.Argument(help="A table, a utility's export or an MQTT capture.", show_default=False)],
    config_file: Annotated[
        Path | None, typer.Option("--config", "-c", help="Take the step, the zone and a capture's meters from here.")
    ] = None,
    step: Annotated[str | None, typer.Option(help="5m, 15m, 30m or 1h.", show_default="the file's own")] = None,
    timezone: Annotated[
        str | None, typer.Option(help="The zone of local times, such as Europe/Berlin.", show_default="UTC")
    ] = None,
    *,
    options: FileOptions,
) -> None:
    """Print how a file is understood, as CSV: meter, time, kw, quality."""
    from ...connectors.files.writing import write_loads
    from ..config import load_config
    from ..history import read_loads

    config = load_config(config_file, timezone=timezone, step=step)
    loads = read_loads(
        file,
        step_s=config.step_s if config_file or "step_s" in config.model_fields_set else None,
        timezone=config.timezone if "timezone" in config.model_fields_set else None,
        options=options,
        config=config,
        note=lambda text: print(text, file=sys.stderr),
    )
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # a Windows pipe's code page cannot hold every id
    write_loads(loads, sys.stdout)
