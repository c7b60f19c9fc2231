"""What `metercast event` does, whether or not the agent runs."""

import time
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from ...connectors.domain.grid import DAY_S, iso
from ...connectors.domain.told import Event, checked_event
from ...connectors.files.closures import read_closures
from ...connectors.files.options import Note
from ...connectors.store.database import FILE_NAME
from ...connectors.store.lock import InUse, is_in_use
from ...connectors.store.reader import Reader
from ...connectors.store.told import events_of
from ..config import Config
from . import spool
from .folders import make_folder, open_store
from .telling import Refusal

_BACK_S, _AHEAD_S = 366 * DAY_S, 2 * 366 * DAY_S  # how far a calendar is read


def stored_events(config: Config, meter: str | None) -> list[dict[str, Any]]:
    if not (config.state_dir / FILE_NAME).exists():
        return []
    with closing(Reader(config.state_dir)) as reader:
        return events_of(reader.sql, meter)


def calendar_changes(config: Config, meter: str, path: Path, name: str, note: Note) -> tuple[list[Event], list[Event]]:
    """The events to cancel and those to add. An id holds the times, since some exports give new UIDs every time."""
    now_s = int(time.time())
    if config.clock == "event" and (config.state_dir / FILE_NAME).exists():
        with closing(Reader(config.state_dir)) as reader:
            now_s = reader.until_s() or now_s
    spans = read_closures(path, config.grid.zone, now_s - _BACK_S, now_s + _AHEAD_S, note)
    if not spans:
        note(f"{path} has no entry between {iso(now_s - _BACK_S)[:10]} and {iso(now_s + _AHEAD_S)[:10]}")
    ids = {f"{name}@{_short(start_s)}-{_short(end_s)}": (start_s, end_s) for start_s, end_s in spans}
    ends = {
        event["id"]: event["end"]
        for event in stored_events(config, meter)
        if event["meter"] == meter and event["kind"] == "closed" and event["id"].rpartition("@")[0] == name
    }
    gone = [Event(meter, id_, "cancel") for id_, end in ends.items() if id_ not in ids and end > iso(now_s - _BACK_S)]
    return gone, [checked_event(meter, id_, "closed", *span) for id_, span in ids.items() if id_ not in ends]


def _short(time_s: float) -> str:
    return iso(time_s).replace("-", "").replace(":", "")


def tell(config: Config, events: list[Event], *, is_default: bool) -> list[Refusal]:
    def serve_if_free() -> None:
        if is_in_use(config.state_dir):
            return
        from .core import Core
        from .lending import check_defaults

        with suppress(InUse), closing(open_store(config, None)) as store:
            if is_default:
                check_defaults(config, store)
            spool.serve(config.state_dir, Core(config, store).accept_events)
            store.database.sync()

    make_folder(config)
    return spool.ask(config.state_dir, events, serve_if_free)
