"""`metercast backup`."""

from pathlib import Path
from typing import Annotated

import typer

from ...config import load_config
from ._state_options import ConfigOption, exit_if_the_disk_fails


def command(
    folder: Annotated[Path, typer.Argument(help="A new or empty folder.", show_default=False)],
    config_file: ConfigOption = None,
) -> None:
    """Copy the agent's state, whether or not it is running. To restore, use the copy as state_dir."""
    from ....connectors.store.backup import back_up
    from ...service.folders import folder_of, found_in

    state_dir = load_config(config_file).state_dir
    with exit_if_the_disk_fails():
        back_up(state_dir, folder, [folder_of(Path(), *shard) for shard in found_in(state_dir)])
    print(f"Copied {state_dir} to {folder}. To restore it, stop the agent and put the copy in place of {state_dir}.")
