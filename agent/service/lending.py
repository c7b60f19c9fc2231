"""How a command gets to change the state of a running agent: the agent lends it the folder for a moment.

They speak only through locks, which end with their process, so a kill of either leaves the other nothing to wait for.
"""

import shutil
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager

from ...connectors.domain.errors import InputError, ServiceError
from ...connectors.store.folder import Store
from ...connectors.store.lock import BORROWER, COMMAND, LENDER, InUse, is_in_use, locked
from ...connectors.store.reader import Reader
from ..config import Config
from .folders import make_folder, open_store
from .pulse import STALLED_S
from .recovery import settings_digest

SCRATCH_NAME = "importing"


def as_lender(config: Config) -> AbstractContextManager[None]:
    make_folder(config)
    return locked(config.state_dir, LENDER)


@contextmanager
def sole_command(config: Config) -> Iterator[bool]:
    """Gives whether an agent runs, from which the folder has to be borrowed."""
    make_folder(config)
    folder = config.state_dir
    with ExitStack() as held:
        try:
            held.enter_context(locked(folder, COMMAND))
        except InUse:
            raise InputError(f"another import, rename or forget is running in {folder}: wait for its end") from None
        shutil.rmtree(folder / SCRATCH_NAME, ignore_errors=True)  # that of an import which was killed
        held.callback(shutil.rmtree, folder / SCRATCH_NAME, ignore_errors=True)
        if is_running := is_in_use(folder, LENDER):
            with closing(Reader(folder)) as reader:
                _check_settings(config, reader.settings())
        yield is_running


@contextmanager
def taken(config: Config, *, is_running: bool, is_default: bool) -> Iterator[Store]:
    """The store, inside `sole_command`. `is_default` says that the user named no config."""
    folder, until_s = config.state_dir, time.monotonic() + STALLED_S
    with ExitStack() as held:
        if is_running:
            held.enter_context(locked(folder, BORROWER))
        while True:
            try:
                store = held.enter_context(closing(open_store(config, sinks=None)))
                break
            except InUse:
                if not (is_running and is_in_use(folder, LENDER)):
                    raise InputError(f"the agent, or another command, is running in {folder}: stop it first") from None
                if time.monotonic() > until_s:
                    raise ServiceError("the agent does not answer, so nothing was changed: see `status`") from None
        if is_running:
            _check_settings(config, store.database.get("settings"))
        elif is_default:
            check_defaults(config, store)
        yield store


def check_defaults(config: Config, store: Store) -> None:
    """For a command that was given no config, and would have the state relearned under the defaults."""
    digest = settings_digest(config)
    if store.database.get("settings", digest) != digest:
        raise InputError(f"the state in {config.state_dir} was made under a config: pass that with -c")


def _check_settings(config: Config, in_force: str | None) -> None:
    """Under others, the command would have the models start again, and then so would the agent."""
    if in_force != settings_digest(config):
        raise InputError(
            f"the agent in {config.state_dir} runs under other settings, or is still starting: pass its config with "
            "-c. If you have changed that file, first reload or restart the agent"
        )
