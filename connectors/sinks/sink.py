"""What an output has to do. Each item that it is given ends accepted, rejected, kept or aside."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from ..domain.batch import Batch
from ..domain.errors import UnavailableError
from ..store.aside import Aside


class RefusedError(UnavailableError):
    """The server works, but will not take some of these points for now, and does not say which."""


class Written(NamedTuple):
    """Counts of points or messages. Rejected ones would be refused again, so they are never resent."""

    accepted: int
    rejected: int = 0
    reason: str = ""
    aside: int = 0


class Sink(Protocol):
    """After `UnavailableError` a sink is closed, then connected again and given the same `Batch` object."""

    name: str  # names its position in the outbox, so it never changes
    newest_only: bool  # whether a later batch makes those that waited through an outage pointless

    def connect(self) -> None: ...

    def write(self, batch: Batch) -> Written: ...

    def close(self) -> None: ...


@runtime_checkable
class Mirror(Sink, Protocol):
    """A sink that keeps retained messages in step with the state, and so has work even when no batch waits."""

    def refresh(self) -> Written:
        """Send what this connection has not yet sent. It is called about once a second."""


@runtime_checkable
class Choosy(Sink, Protocol):
    """Its server may refuse some points for now. `write` puts those aside, with later ones of their subjects."""

    aside: Aside | None  # set by its delivery

    def resend(self, lines: Sequence[bytes]) -> Written:
        """Settle the first so many of these lines, or raise `RefusedError`."""
