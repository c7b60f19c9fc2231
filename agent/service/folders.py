"""Where each shard keeps its state, and the checks that stop an agent from starting on the wrong one."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...connectors.domain.errors import InputError, listed
from ...connectors.store.backup import BACKUPS_NAME
from ...connectors.store.database import FILE_NAME, Database
from ...connectors.store.folder import Store
from ...connectors.store.outbox import Outbox
from ...connectors.store.renaming import stored_names
from ..config import Config
from ..config.dealing import Shard

STAGING = "resharding"
READY, MOVING = "ready", "moving"  # folders in it, once the new shards are whole
_FOLDER = re.compile(r"shard-(\d+)-of-([1-9]\d*)")
_DEAL_KEY = "deal"


def folder_of(root: Path, index: int, count: int) -> Path:
    return root if count == 1 else root / f"shard-{index}-of-{count}"


def found_in(root: Path) -> list[tuple[int, int]]:
    """The index and count of each shard that has a folder here. An agent without shards is 0 of 1."""
    matches = (_FOLDER.fullmatch(path.name) for path in root.glob("shard-*") if path.is_dir())
    return [(0, 1)] * (root / FILE_NAME).exists() + sorted((int(m[1]), int(m[2])) for m in matches if m)


def is_half_resharded(root: Path) -> bool:
    return any((root / STAGING / name).exists() for name in (READY, MOVING))


def check_folders(config: Config) -> None:
    """Refuse a state that was made for another number of shards."""
    count = config.shard.count if config.shard else 1
    root = config.state_dir.parent if count > 1 else config.state_dir
    if is_half_resharded(root):
        raise InputError(f"`metercast reshard` has not finished in {root}: run it again")
    if other := next((found for _, found in found_in(root) if found != count), None):
        if config.shard is None:
            raise InputError(f"{root} holds {other} shards: run them with --shard I/{other}, --workers or --scheduler")
        held = "an agent without shards" if other == 1 else f"{other} shards"
        raise InputError(f"{root} holds the state of {held}: for {count}, first run `metercast reshard {count}`")


def make_folder(config: Config) -> None:
    check_folders(config)
    try:
        config.state_dir.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot keep state in {config.state_dir}: {error.strerror}") from None


def stored_deal(database: Database) -> dict[str, int]:
    return dict(json.loads(database.get(_DEAL_KEY, "{}")))


def record_deal(database: Database, shard: Shard) -> None:
    """Every shard notes where all sites are, so that each notices by itself when one would move."""
    before = stored_deal(database)
    whole = replace(shard, deal=before | dict(shard.deal))
    moved = [site for site, index in before.items() if whole.deal[site] != index]
    moved += [name for name in sorted(stored_names(database)) if name in whole.deal and not whole.has(name)]
    if moved:
        raise InputError(
            f"sites: {listed(moved)} would move to another shard, and lose what was learned. Add new sites at the end "
            f"of the list and remove none, or run `metercast reshard {shard.count}`"
        )
    if whole.deal != before:
        database.put(_DEAL_KEY, json.dumps(whole.deal))


def open_store(config: Config, sinks: Sequence[str] | None) -> Store:
    check_folders(config)
    store = Store(
        config.state_dir,
        sinks=sinks,
        outbox_bytes=config.limits.outbox_mb * 2**20,
        outbox_age_s=config.retention.outbox_s,
        fsync=config.fsync,
        backups=backups_of(config),
    )
    try:
        check_folders(config)  # a reshard may have held the lock until just now
        if config.shard:
            record_deal(store.database, config.shard)
    except BaseException:
        store.close()
        raise
    return store


def open_outbox(config: Config, store: Store, sinks: Sequence[str]) -> Outbox:
    return Outbox(store.database, sinks, max_bytes=config.limits.outbox_mb * 2**20, max_age_s=config.retention.outbox_s)


def backups_of(config: Config) -> Path:
    folder, shard = config.backups.folder, config.shard
    if folder is None:
        return config.state_dir / BACKUPS_NAME
    return folder_of(folder, shard.index, shard.count) if shard else folder
