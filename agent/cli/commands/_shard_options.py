"""The flags that spread work over processes and machines."""

from typing import Annotated

import typer

from ....connectors.domain.errors import InputError
from ...config.dealing import MAX_SHARDS, parse_shard

_PANEL = "Shards"
ShardOption = Annotated[
    str | None,
    typer.Option(metavar="I/N", help="Only the sites of shard I of N, counted from 0.", rich_help_panel=_PANEL),
]
WorkersOption = Annotated[
    int | None,
    typer.Option(
        min=1,
        max=MAX_SHARDS,
        metavar="N",
        help="Use so many local processes. It needs the extra `cluster`.",
        rich_help_panel=_PANEL,
    ),
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="URL", help="Use the Dask cluster of this scheduler.", rich_help_panel=_PANEL)
]


def check(shard: str | None, workers: int | None, scheduler: str | None) -> tuple[int, int] | None:
    """The shard's index and count, if one is named."""
    if sum(value is not None for value in (shard, workers, scheduler)) > 1:
        raise InputError("give only one of --shard, --workers and --scheduler")
    if scheduler is not None and not scheduler.strip():
        raise InputError("--scheduler needs an address, such as tcp://127.0.0.1:8786")
    if workers or scheduler:
        from ...service.shards.cluster import check_dask

        check_dask()
    return None if shard is None else parse_shard(shard)
