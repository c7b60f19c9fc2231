"""The keys that can change while the agent runs."""

from collections.abc import Mapping
from typing import Any

from ...connectors.domain.errors import InputError
from .forecasting import MAX_HORIZON_S
from .loading import load_config
from .root import Config
from .section import validated

# These change what readings come to, so the journal and the checkpoints note them. None holds a secret.
_JOURNALLED = {
    *("meters", "limits", "retire_after_s", "bids"),
    *("country", "region", "weekend", "closed_days", "year_end_break"),
}
_LIVE = {
    *_JOURNALLED,
    *("alerts", "influxdb", "home_assistant", "open_meteo", "retention", "backups", "threads", "limit_kw"),
}


def journalled(config: Config) -> dict[str, Any]:
    return config.model_dump(mode="json", by_alias=True, include=_JOURNALLED, exclude_defaults=True)


def as_it_was(config: Config, settings: Mapping[str, Any] | None) -> Config:
    """The config, with what `journalled` gave in place of its own, unless that is no longer valid."""
    if settings is None or settings == journalled(config):
        return config
    try:
        slots = {"timezone": config.timezone, "horizon": MAX_HORIZON_S, "step": config.step_s}
        home = {"home_assistant": {"url": config.home.url}} if config.home else {}
        then = validated(Config, {**settings, **slots, **home})
    except InputError:
        return config
    return config.model_copy(update={key: getattr(then, key) for key in _JOURNALLED})


def read_again(config: Config) -> Config:
    if config.file is None:
        raise InputError("the agent was started without a config file")
    return load_config(config.file)


def merged(running: Config, read: Config) -> tuple[Config, list[str], list[str]]:
    """The config to go on with, the keys that have changed in it, and those that wait for a restart."""
    then, now = (one.model_dump() for one in (running, read))
    for dump in (then, now):
        dump["state_dir"] = dump["state_dir"].absolute()
    changed = {key: field.alias or key for key, field in Config.model_fields.items() if then[key] != now[key]}
    config = running.model_copy(update={key: getattr(read, key) for key in changed.keys() & _LIVE})
    try:
        config.check_gate()
    except ValueError as error:
        raise InputError(f"{error}, and restart") from None
    return (
        config,
        [changed[key] for key in changed if key in _LIVE],
        [changed[key] for key in changed if key not in _LIVE],
    )
