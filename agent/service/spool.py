"""Handing events to whoever holds a state folder, as files in it. That needs no rights on the broker."""

import logging
import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from pydantic import TypeAdapter

from ...connectors.domain.errors import InputError, ServiceError
from ...connectors.domain.grid import DAY_S
from ...connectors.domain.told import Event
from .telling import Refusal

log = logging.getLogger(__name__)

_PREFIX, _ASKED, _ANSWERED = "events-", ".asked", ".answered"
_ANSWER_S = 60.0
_EVENTS, _REFUSALS = TypeAdapter(list[Event]), TypeAdapter(list[Refusal])


def ask(folder: Path, events: list[Event], serve_if_free: Callable[[], None]) -> list[Refusal]:
    """Wait for the answer. The agent may stop meanwhile, or the folder's holder may be an import."""
    request = folder / f"{_PREFIX}{time.time_ns():020}-{os.getpid()}{_ASKED}"
    answer, until_s = request.with_suffix(_ANSWERED), time.monotonic() + _ANSWER_S
    try:
        for old in folder.glob(f"{_PREFIX}*"):
            with suppress(FileNotFoundError):
                if old.suffix != _ASKED and old.stat().st_mtime < time.time() - DAY_S:
                    old.unlink()
        _write(request, _EVENTS.dump_json(events))
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}. Run this as the agent's user") from None
    while request.exists():
        if time.monotonic() > until_s:
            raise ServiceError("the agent has not answered, and will take this in when it can: see `metercast status`")
        try:
            serve_if_free()
        except InputError:
            request.unlink(missing_ok=True)
            raise
        time.sleep(0.05)
    try:
        return _REFUSALS.validate_json(answer.read_bytes())
    except (OSError, ValueError):
        raise ServiceError("the agent left no answer: see its log, and `metercast event list`") from None
    finally:
        answer.unlink(missing_ok=True)


def serve(folder: Path, accept: Callable[[Sequence[Event]], list[Refusal]]) -> None:
    """A request goes only once it is in the journal. After a kill it may be told twice, which changes nothing."""
    for request in sorted(folder.glob(f"{_PREFIX}*{_ASKED}")):
        try:
            events = _EVENTS.validate_json(request.read_bytes())
        except (OSError, ValueError) as error:
            log.error("the events in %s cannot be read, and are dropped: %.200r", request, error)
        else:
            refusals = accept(events)
            with suppress(OSError):  # the command says that it has no answer
                _write(request.with_suffix(_ANSWERED), _REFUSALS.dump_json(refusals))
        with suppress(OSError):
            request.unlink()


def _write(path: Path, content: bytes) -> None:
    draft = path.with_suffix(".draft")
    draft.write_bytes(content)
    draft.chmod(0o644)  # the command may be root's, and the agent not
    draft.replace(path)
