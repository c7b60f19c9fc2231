"""What the agent lends to its web server. Importing this loads no web framework."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from ..sinks.delivery import SinkStatus

Health = Literal["ok", "degraded", "starting", "offline", "stalled"]
WORKING = ("ok", "degraded")


@dataclass(frozen=True)
class Vitals:
    """What only the running agent knows."""

    health: Health
    broker_online: bool
    messages: int  # since the process started
    sinks: Mapping[str, SinkStatus]


@dataclass(frozen=True)
class Context:
    state_dir: Path
    vitals: Callable[[], Vitals]  # any thread may call it
    token: str | None = field(default=None, repr=False)
    shard: int | None = None
    ingress: str | None = None  # the address of a proxy that has checked who asks
