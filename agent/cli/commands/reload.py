"""`metercast reload`."""

import typer

from ....connectors.domain.errors import ServiceError
from ...config import load_config
from ._state_options import ConfigOption, exit_on


def command(config_file: ConfigOption = None) -> None:
    """Have the running agent read its config file again. A bad file is refused, and the old config stays in force."""
    from ...service.reloading import ask
    from ...service.shard_configs import local_configs

    is_refused = False
    with exit_on(ServiceError):
        for config in local_configs(load_config(config_file)):
            reply = ask(config.state_dir)
            print(f"shard {config.shard}: {reply['text']}" if config.shard else reply["text"])
            is_refused |= reply["refused"]
    raise typer.Exit(2 if is_refused else 0)
