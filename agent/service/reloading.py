"""Asking a running agent to read its config again, through a file in its state folder."""

import json
import logging
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from ...connectors.domain.errors import InputError, ServiceError
from ...connectors.store.database import Database
from ...connectors.store.keys import RELOAD_KEY
from ...connectors.store.lock import is_in_use
from ...connectors.store.reader import Reader

log = logging.getLogger(__name__)

_REQUEST = "reload"
_ANSWER_S = 60.0


def ask(state_dir: Path) -> dict[str, Any]:
    """The agent's answer: its `text`, and whether it `refused` the file."""
    if not is_in_use(state_dir):
        raise ServiceError(f"no agent is running in {state_dir}: it reads the config when it starts")
    with closing(Reader(state_dir)) as reader:
        before, until_s = reader.last_reload(), time.monotonic() + _ANSWER_S
        try:
            (state_dir / _REQUEST).touch()
        except OSError as error:
            raise InputError(f"cannot write in {state_dir}: {error.strerror}. Run this as the agent's user") from None
        while (reply := reader.last_reload()) == before:
            if time.monotonic() > until_s:
                raise ServiceError("the agent has not answered, and will reload when it can: see `metercast status`")
            time.sleep(0.1)
    return reply


def is_asked(state_dir: Path) -> bool:
    with suppress(FileNotFoundError):
        (state_dir / _REQUEST).unlink()
        return True
    return False


def answer(database: Database, text: str, *, refused: bool, waits: bool = False) -> None:
    """`waits` says that some key needs a restart."""
    log.log(logging.ERROR if refused else logging.WARNING if waits else logging.INFO, "%s", text)
    database.put(RELOAD_KEY, json.dumps({"at_s": time.time(), "text": text, "refused": refused, "waits": waits}))
