"""The live agent. `core` is the state machine; `process` gives it sockets, threads and the time."""

from .process import Service, run

__all__ = ["Service", "run"]
