"""What the commands that work on an agent's state share."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

ConfigOption = Annotated[Path | None, typer.Option("--config", "-c", metavar="FILE", help="The agent's config.")]

USUAL_CONFIG = Path("metercast.toml")


def hint_at_config(config_file: Path | None) -> str | None:
    """No config is read unless it is named, which is easy to miss after `init`."""
    if config_file is None and os.path.isfile(USUAL_CONFIG):  # noqa: PTH113 (`Path.is_file` raises in a closed folder)
        return f"{USUAL_CONFIG} is here, but is not read: pass -c {USUAL_CONFIG} to use it"
    return None


@contextmanager
def exit_if_the_disk_fails() -> Iterator[None]:
    from ....connectors.store.database import StorageError

    try:
        yield
    except StorageError as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
