"""Renaming and forgetting meters. Each happens whole or not at all."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from ...connectors.domain.errors import InputError, listed
from ...connectors.domain.ids import check_id
from ...connectors.store.checkpoints import Damaged
from ...connectors.store.database import FILE_NAME
from ...connectors.store.folder import Store
from ...connectors.store.renaming import forget_rows, rename_rows, stored_names
from ..config import Config
from ..config.meters import MeterConfig
from ..engine import moving
from .core import Core
from .lending import sole_command, taken
from .memory import Memory
from .relearn import RELEARNED_S, Syllabus, relearn

Channels = dict[str, set[str]]  # the names of each meter's channels


def rename(config: Config, old: str, new: str, *, merge: bool, is_default: bool) -> dict[str, str]:
    """Rename a meter, or a group with its members. Returns the new id for each old one."""
    if check_id(new) == old:
        raise InputError("the two ids are the same")
    with _state(config, is_default, leaving=old) as store:
        channels = _stored_channels(store)
        known = stored_names(store.database) | channels.keys()
        pairs = {name: check_id(new + name[len(old) :]) for name in sorted(known) if f"{name}/".startswith(f"{old}/")}
        if not pairs:
            raise _unknown([old], config)
        if clashing := sorted(pairs.keys() & {*pairs.values()}):
            raise InputError(f"{listed(clashing)} would be both an old and a new id: go by way of a third name")
        in_use = sorted(known & {*pairs.values()})
        if in_use and not merge:
            raise InputError(f"the state already has {listed(in_use)}: pass --merge to join the two histories")
        renamed = {pairs[name]: channels.get(name, set()) for name in pairs}
        core = Core(_keeping(config, channels, renamed), store)
        with core.amending() as memory:
            for before, after in pairs.items():
                rename_rows(store.database, before, after)
                _rename_in_memory(memory, before, after)
            if merged := sorted({*in_use} & {*store.recall.meters()}):
                syllabus = Syllabus(store, config.grid, memory.learned_until_s or 0, RELEARNED_S, merged)
                if (engine := relearn(config, syllabus, lambda: None)).meters:
                    moving.graft(memory.engine, engine)
    return pairs


def forget(config: Config, meters: Sequence[str], *, is_default: bool) -> int:
    """Returns how many stored slots went."""
    with _state(config, is_default) as store:
        channels = _stored_channels(store)
        if unknown := sorted({*meters} - stored_names(store.database) - channels.keys()):
            raise _unknown(unknown, config)
        with Core(_keeping(config, channels), store).amending() as memory:
            for meter in meters:
                memory.metering.forget(meter)
                moving.forget(memory.engine, meter)
                memory.imported_until_s.pop(meter, None)
            return sum(forget_rows(store.database, meter) for meter in meters)


def _unknown(meters: Sequence[str], config: Config) -> InputError:
    return InputError(f"the state in {config.state_dir} has no meter {listed(meters)}")


def _rename_in_memory(memory: Memory, old: str, new: str) -> None:
    """Of two that are merged, the new id has the current counter readings."""
    if new in memory.metering.meters:
        memory.metering.forget(old)
    else:
        memory.metering.rename(old, new)
    if {old, new} <= set(memory.engine.meters):
        moving.forget(memory.engine, old)
    else:
        moving.rename(memory.engine, old, new)
    if (until_s := memory.imported_until_s.pop(old, None)) is not None:
        memory.imported_until_s[new] = max(until_s, memory.imported_until_s.get(new, until_s))


@contextmanager
def _state(config: Config, is_default: bool, leaving: str | None = None) -> Iterator[Store]:
    if not (config.state_dir / FILE_NAME).exists():
        raise InputError(f"there is no state in {config.state_dir}: pass the agent's config with -c")
    with sole_command(config) as is_running:
        if is_running and leaving and any(f"{entry.id}/".startswith(f"{leaving}/") for entry in config.meters):
            raise InputError(
                f"the running agent's config has {leaving!r}, so its readings would go on under that id: stop the "
                "agent first, or change the config, reload, and rename with --merge"
            )
        with taken(config, is_running=is_running, is_default=is_default) as store:
            yield store


def _stored_channels(store: Store) -> Channels:
    channels: Channels = {}
    seq = 0
    for checkpoint in store.checkpoints.newest_first():
        with suppress(Damaged):
            meters = checkpoint.load()[1]["metering"]["meters"]
            channels, seq = {name: set(state["channels"]) for name, state in meters.items()}, checkpoint.seq
            break
    for entry in store.journal.after(seq):
        for reading in entry.readings:
            channels.setdefault(reading.meter, set()).add(reading.channel)
    return channels


def _keeping(config: Config, *fleets: Mapping[str, set[str]]) -> Config:
    """Metering drops the channels that the config does not give to their meter, and with them a counter's baseline.

    Here the config may have either id, for this meter and for others that are to be renamed next. So each meter is
    also given the entries that its channels come from.
    """
    own: dict[str, list[MeterConfig]] = {}
    for entry in config.meters:
        own.setdefault(entry.id, []).append(entry)
    added = [
        _under(entry, meter)
        for fleet in fleets
        for meter, channels in fleet.items()
        if not any(any(map(entry.feeds, channels)) for entry in own.get(meter, ()))
        for entry in config.meters
        if any(map(entry.feeds, channels)) and not (entry.pattern and entry.pattern.fullmatch(meter))
    ]
    return config.model_copy(update={"meters": (*config.meters, *added)})


def _under(entry: MeterConfig, meter: str) -> MeterConfig:
    """Not `model_copy`, which would carry over the pattern that is cached for the other id."""
    fields = {key: getattr(entry, key) for key in MeterConfig.model_fields}
    return MeterConfig.model_construct(None, **fields | {"id": meter})
