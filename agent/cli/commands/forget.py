"""`metercast forget`."""

from typing import Annotated

import typer

from ....connectors.domain.errors import InputError
from ...config import load_config
from ._state_options import ConfigOption, exit_if_the_disk_fails


def command(
    meters: Annotated[list[str], typer.Argument(help="The meters' ids.", show_default=False)],
    config_file: ConfigOption = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")] = False,
) -> None:
    """Delete a meter's history and all that was learned of it."""
    config = load_config(config_file)
    if not yes:
        typer.confirm(f"Delete all that {config.state_dir} holds of {', '.join(meters)}?", abort=True, err=True)
    from ...service.renaming import forget
    from ...service.shard_configs import config_for

    shard, *others = (config_for(config, meter) for meter in meters)
    if any(other.shard != shard.shard for other in others):
        raise InputError("these meters are in different shards: forget them one shard at a time")
    with exit_if_the_disk_fails():
        slots = forget(shard, meters, is_default=not config_file)
    print(f"Forgot {', '.join(meters)}, with {slots:,} stored slots. A meter that still reports will start afresh.")
