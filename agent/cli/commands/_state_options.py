"""What the commands that run an agent, or work on its state, share."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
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
def exit_on(*failures: type[Exception]) -> Iterator[None]:
    try:
        yield
    except failures as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(1) from None


def exit_if_the_disk_fails() -> AbstractContextManager[None]:
    from ....connectors.store.database import StorageError

    return exit_on(StorageError)


def stop_on_signals(*names: str) -> threading.Event:
    """Those that this system lacks are passed over."""
    stop = threading.Event()

    def ask_to_stop(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)  # a second one ends the process at once, which loses nothing either
        stop.set()

    for name in names:
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), ask_to_stop)
    return stop
