"""One writer to a state folder, and a sign that it is alive which writes nothing to the disk."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ..domain.errors import InputError

if sys.platform != "win32":
    import fcntl

LENDER = "lock-agent"  # held for as long as an agent runs, also while it lends the folder to a command
COMMAND = "lock-command"  # held for all of a command, so that no other changes the state that it prepares for
BORROWER = "lock-loan"  # held by a command from asking for the folder until giving it back

_LOCK_NAME = "lock"  # held by whoever has the store open
_LOCK_WAIT_S = 0.2  # `is_in_use` holds the lock for an instant
_PULSE_NAME = "pulse"


class InUse(InputError):
    """Another process holds the state folder."""


@contextmanager
def locked(folder: Path, name: str = _LOCK_NAME) -> Iterator[None]:
    held = FileLock(folder / name, timeout=_LOCK_WAIT_S, thread_local=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        held.acquire()
    except Timeout:
        raise InUse(f"another agent, or an import, is using {folder}: stop it, or choose another state_dir") from None
    except OSError as error:
        raise InputError(f"cannot keep state in {folder}: {error}") from None
    try:
        yield
    finally:
        held.release()


def is_in_use(folder: Path, name: str = _LOCK_NAME) -> bool:
    """Whether a process holds the folder. It creates no file, which would belong to the wrong user."""
    try:
        if sys.platform == "win32":
            (folder / name).stat()
            with FileLock(folder / name, timeout=0):
                return False
        else:
            with (folder / name).open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            return False
    except FileNotFoundError:
        return False
    except (BlockingIOError, Timeout):
        return True


class SignOfLife:
    """A lock on that byte of an empty file whose offset is the time. It shows across containers, and wears no flash."""

    def __init__(self, folder: Path) -> None:
        self._file = (folder / _PULSE_NAME).open("ab")

    def give(self) -> bool:
        """False where the system has no such locks."""
        if sys.platform != "win32":
            with suppress(OSError):
                fcntl.lockf(self._file, fcntl.LOCK_UN)
                fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, _now())
                return True
        return False

    def close(self) -> None:
        self._file.close()


def shows_life(folder: Path, wait_s: float) -> bool:
    """Whether another process gives a sign within this time."""
    if sys.platform != "win32":
        asked, until_s = _now(), time.monotonic() + wait_s
        with (folder / _PULSE_NAME).open("rb") as file:
            while time.monotonic() < until_s:
                try:
                    fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, _now() - asked + 1, asked + 1)
                except (BlockingIOError, PermissionError):
                    return True
                fcntl.lockf(file, fcntl.LOCK_UN)
                time.sleep(0.05)
    return False


def _now() -> int:
    return int(time.time() * 10)
