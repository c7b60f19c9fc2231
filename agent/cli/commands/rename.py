"""`metercast rename`."""

from typing import Annotated

import typer

from ....connectors.domain.errors import InputError
from ...config import load_config
from ._state_options import ConfigOption, exit_if_the_disk_fails


def command(
    old: Annotated[str, typer.Argument(help="A meter, or a group with all its members.", show_default=False)],
    new: Annotated[str, typer.Argument(help="Its new id.", show_default=False)],
    config_file: ConfigOption = None,
    merge: Annotated[bool, typer.Option("--merge", help="Join the histories if the new id is already in use.")] = False,
) -> None:
    """Give a meter a new id, keeping its history and all that was learned."""
    from ...service.renaming import rename
    from ...service.shard_configs import config_for

    config = config_for(load_config(config_file), old)
    if config.shard and not config.shard.has(new):
        raise InputError(f"{new!r} is not in a site of shard {config.shard}: rename it after `metercast reshard 1`")
    with exit_if_the_disk_fails():
        pairs = rename(config, old, new, merge=merge, is_default=not config_file)
    for before, after in pairs.items():
        print(f"Renamed {before} to {after}.")
    print("Make sure that the config, or the meter's native topic, has the new id.")
