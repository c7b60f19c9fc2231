"""The errors that users can act on."""

from collections.abc import Iterable


class InputError(ValueError):
    """A file, setting or argument cannot be used. The message names the cause and, where there is one, the fix."""


class ServiceError(Exception):
    """The agent cannot go on. Its state is intact, so its supervisor may simply start it again."""


def listed(names: Iterable[str]) -> str:
    """The first few, for a message."""
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - 6} more" if len(distinct) > 6 else ""
    return ", ".join(repr(name[:60]) for name in distinct[:6]) + more
