"""What an output has to do. Each item that it is given ends accepted, rejected or kept."""

from typing import NamedTuple, Protocol, runtime_checkable

from ..domain.batch import Batch


class Written(NamedTuple):
    """Counts of points or messages. Rejected ones would be refused again, so they are never resent."""

    accepted: int
    rejected: int = 0
    reason: str = ""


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
