"""Dealing the sites anew. The new shards are built beside the old, and take their place only when all are whole."""

import hashlib
import shutil
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import NamedTuple

from ....connectors.domain.errors import InputError, UnavailableError, listed
from ....connectors.mqtt.sessions import end_session, open_session
from ....connectors.store.backup import BACKUPS_NAME
from ....connectors.store.checkpoints import sync
from ....connectors.store.database import FILE_NAME, Database
from ....connectors.store.folder import ID_NAME, Store
from ....connectors.store.journal import Entry
from ....connectors.store.lock import InUse, locked
from ....connectors.store.moving import copy_rows
from ....connectors.store.renaming import stored_names
from ...config import Config
from ...config.dealing import Shard
from ..connection import client_id_of, make_inbox, status_topic_of, topics_of
from ..core import Core
from ..folders import MOVING, READY, STAGING, folder_of, found_in, is_half_resharded, open_store, stored_deal
from ..memory import Memory
from ..recovery import settings_digest
from ..shard_configs import config_of, shards_of
from ..wall_clock import WallClock

BEFORE = "before-reshard"


class _Old(NamedTuple):
    config: Config
    store: Store


def reshard(config: Config, count: int, *, with_broker: bool, note: Callable[[str], None]) -> None:
    root = config.state_dir
    if is_half_resharded(root):
        note("finishing the change that was interrupted")
        _switch(root)
        if {found for _, found in found_in(root)} == {count}:
            return
    staged = config.model_copy(update={"state_dir": root / STAGING / "new"})
    targets = [config_of(staged, shard) for shard in shards_of(config, count)] if count > 1 else [staged]
    with ExitStack() as stack:
        olds = [_Old(one, stack.enter_context(closing(_open(one)))) for one in _old_configs(config, count)]
        _check_sites(olds, targets[0].shard)
        shutil.rmtree(root / STAGING, ignore_errors=True)
        # The same again after a failure, so that no session is left behind at the broker.
        seed = [old.store.client_id for old in olds]
        ids = [f"metercast-{hashlib.sha256(f'{seed} {one.shard}'.encode()).hexdigest()[:12]}" for one in targets]
        if with_broker:
            for target, stored_id in zip(targets, ids, strict=True):
                open_session(config.mqtt.settings, client_id_of(target, stored_id), topics_of(target))
        for old in olds:
            note(f"reading {old.config.state_dir}")
            _settle(old, with_broker=with_broker)
        _check_sites(olds, targets[0].shard)
        _align(olds)
        for target, stored_id in zip(targets, ids, strict=True):
            note(f"writing shard {target.shard}" if target.shard else "writing the state")
            _build(target, stored_id, olds)
        staged.state_dir.rename(root / STAGING / READY)
        sync(root / STAGING)
    for old in olds if with_broker else ():
        with suppress(UnavailableError):  # it then lasts until the broker lets it expire
            end_session(
                config.mqtt.settings, client_id_of(old.config, old.store.client_id), status_topic_of(old.config)
            )
    _switch(root)


def _old_configs(config: Config, new_count: int) -> list[Config]:
    root, found = config.state_dir, found_in(config.state_dir)
    if not found:
        raise InputError(f"there is no state in {root}: pass the agent's config with -c")
    count = found[-1][1]
    if count == 1:
        if new_count == 1:
            raise InputError(f"the state in {root} has no shards already")
        return [config]
    if missing := [folder_of(root, index, count).name for index in range(count) if (index, count) not in found]:
        raise InputError(f"{root} lacks {listed(missing)}: bring the folders of all shards together first")
    configs = []
    for index in range(count):
        try:
            with locked(folder := folder_of(root, index, count)), closing(Database(folder)) as database:
                configs.append(config_of(config, Shard(index, count, stored_deal(database))))
        except InUse:
            raise InputError(f"shard {index}/{count} is running: stop all shards first") from None
    return configs


def _open(config: Config) -> Store:
    try:
        return open_store(config, sinks=None)
    except InUse:
        raise InputError(f"the agent, or an import, is running in {config.state_dir}: stop it first") from None


def _check_sites(olds: Sequence[_Old], shard: Shard | None) -> None:
    if shard:
        names = {name for old in olds for name in stored_names(old.store.database)}
        if unlisted := sorted({shard.home(name) for name in names} - shard.deal.keys()):
            raise InputError(f"sites: add {listed(unlisted)}, or else `metercast forget` the meters there")


def _settle(old: _Old, *, with_broker: bool) -> None:
    """Take in what the broker has queued for an old shard, and leave all that it knows in its newest checkpoint."""
    core = Core(old.config, old.store)
    if with_broker:
        clock = WallClock(core) if old.config.clock == "wall" else None
        with closing(make_inbox(old.config, old.store)) as inbox:
            while not inbox.caught_up:
                group = inbox.receive(0.2)
                if inbox.problem:
                    raise UnavailableError(f"the broker at {old.config.mqtt.settings.address}: {inbox.problem}")
                if clock:
                    clock.advance(group, inbox, time.time(), time.monotonic())
                else:
                    core.accept(group, inbox.acknowledge)
    core.finish()


def _align(olds: Sequence[_Old]) -> None:
    """Meters can share an engine only if they have all closed the same slots."""
    until_s = max(old.store.archive.until_s or 0 for old in olds)
    for config, store in olds:
        if (store.journal.last_seq or store.archive.until_s) and (store.archive.until_s or 0) < until_s:
            core = Core(config, store)
            core.begin(until_s - config.step_s)
            core.close_until(until_s + config.grace_s)
            core.finish()


def _build(target: Config, client_id: str, olds: Sequence[_Old]) -> None:
    """What belongs to a whole fleet, such as the tuning of `shared`, comes from the shard that gives most meters."""
    shard = target.shard
    has, shares = (shard.has, shard.shares) if shard else (lambda _: True, lambda _: True)
    given = [sum(map(has, stored_names(old.store.database))) for old in olds]
    memory = Memory(target)
    with closing(open_store(target, sinks=None)) as store:
        for number in sorted(range(len(olds)), key=lambda number: -given[number]):
            old = olds[number]
            is_heir = not shard or number % shard.count == shard.index
            copy_rows(store.database, old.config.state_dir, has, shares, is_heir=is_heir)
            donor = Memory(target)
            donor.restore(*old.store.checkpoints.newest_first()[0].load())
            memory.absorb(donor, has, shares)
        if until_s := max(old.store.archive.until_s or 0 for old in olds):
            store.archive.mark(until_s)
        if heard_s := [clock_s for old in olds if (clock_s := old.store.journal.last_clock_s()) is not None]:
            store.journal.append([Entry()], min(heard_s))
        for key, value in (("client_id", client_id), ("settings", settings_digest(target))):
            store.database.put(key, value)
        store.database.sync()
        for _ in range(2):  # the second is the fall-back
            store.checkpoints.save(store.journal.last_seq, *memory.snapshot())


def _switch(root: Path) -> None:
    """Each step is one rename, and any may be the first after a crash."""
    staging = root / STAGING
    if (staging / READY).exists():
        (staging / "old").mkdir(exist_ok=True)
        names = ("shard-*-of-*", f"{FILE_NAME}*", "checkpoints", BACKUPS_NAME, ID_NAME)
        for path in [path for name in names for path in root.glob(name)]:
            path.rename(staging / "old" / path.name)
        (staging / READY).rename(staging / MOVING)
    for path in list((staging / MOVING).iterdir()):
        path.replace(root / path.name)
    if (staging / "old").exists():
        shutil.rmtree(root / BEFORE, ignore_errors=True)
        (staging / "old").rename(root / BEFORE)
    sync(root)
    shutil.rmtree(staging)
