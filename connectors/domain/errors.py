"""The errors that users can act on."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


class InputError(ValueError):
    """A file, setting or argument cannot be used. The message names the cause and, where there is one, the fix."""


class ServiceError(Exception):
    """The agent cannot go on. Its state is intact, so its supervisor may simply start it again."""


class UnavailableError(Exception):
    """A server cannot be used for now, so the work is kept and tried again. The message holds no secret."""

    def __init__(self, reason: str, *, retry_after_s: float = 0.0, needs_attention: bool = False) -> None:
        super().__init__(reason)
        self.retry_after_s = retry_after_s  # as the server asked
        self.needs_attention = needs_attention  # waiting alone will not help, as with a wrong password


def listed(names: Iterable[str]) -> str:
    """The first few, for a message."""
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - 6} more" if len(distinct) > 6 else ""
    return ", ".join(repr(name[:60]) for name in distinct[:6]) + more


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """A place that the user named, so a failure to write there is theirs to mend."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
