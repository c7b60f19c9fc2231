"""`metercast reshard`."""

import sys
from functools import partial
from typing import Annotated

import typer

from ....connectors.domain.errors import InputError
from ...config import load_config
from ...config.dealing import MAX_SHARDS
from ._state_options import ConfigOption, exit_if_the_disk_fails


def command(
    count: Annotated[int, typer.Argument(min=1, max=MAX_SHARDS, help="The new number of shards.", show_default=False)],
    config_file: ConfigOption = None,
    without_broker: Annotated[
        bool, typer.Option("--without-broker", help="Go on without it, and lose the readings that it has queued.")
    ] = False,
) -> None:
    """Deal the sites to another number of shards, keeping all that was learned. Stop the shards first."""
    config = load_config(config_file)
    import torch

    from ....connectors.domain.errors import UnavailableError
    from ...service.shards.resharding import BEFORE, reshard

    torch.set_num_threads(config.threads)
    with exit_if_the_disk_fails():
        try:
            reshard(config, count, with_broker=not without_broker, note=partial(print, file=sys.stderr))
        except UnavailableError as error:
            raise InputError(f"{error}. The shards are as they were: try again, or pass --without-broker") from None
    made = f"{count} shards" if count > 1 else "one agent, without shards"
    print(f"{config.state_dir} now holds {made}. Once all is well, delete {config.state_dir / BEFORE}.")
    if config.shards not in (None, count):
        print(f"Before you start, set shards = {count} in the config.")
