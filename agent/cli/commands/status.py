"""`metercast status`."""

import sys
from typing import Annotated

import typer

from ._state_options import ConfigOption, hint_at_config


def command(
    config_file: ConfigOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with every meter that has a fault.")] = False,
) -> None:
    """Say what is wrong and what to do. Exits 1 if there is a problem, and 2 if the config cannot be used."""
    from ...service.status.examination import examine

    if hint := hint_at_config(config_file):
        print(hint, file=sys.stderr)
    report = examine(config_file)
    print(report.as_json() if as_json else report.as_text())
    raise typer.Exit(report.exit_code)
