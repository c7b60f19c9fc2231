"""What was lost, damaged or set aside, kept so that somebody is told."""

import logging
import time

from .database import Database

log = logging.getLogger(__name__)

_KEPT = 1000
_LONGEST_CONTENT = 2**20


class Losses:
    def __init__(self, database: Database) -> None:
        self._database = database

    def report(self, kind: str, text: str, content: bytes | None = None, count: int = 1) -> None:
        """Log and count it, unless it is already on record, as after a replay. `kind` names its total in `counts`."""
        text = ascii(text)[1:-1].replace("\\'", "'") if not text.isprintable() else text
        row = time.time(), kind, text, content and content[:_LONGEST_CONTENT]
        with self._database.transaction() as sql:
            if sql.execute("INSERT OR IGNORE INTO losses VALUES (?, ?, ?, ?)", row).rowcount:
                log.error("%s", text)
                self._database.count({kind: count})
                sql.execute(f"DELETE FROM losses WHERE rowid <= (SELECT max(rowid) FROM losses) - {_KEPT}")
