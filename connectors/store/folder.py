"""Everything that one agent keeps in its state folder."""

import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .archive import Archive
from .bids import BidBook
from .checkpoints import Arrays, Checkpoints
from .database import Database
from .faults import Faults
from .journal import Journal
from .outbox import Outbox
from .recall import Recall


class Store:
    """Opening it locks the folder, until `close` or the end of the process."""

    def __init__(
        self, folder: Path, *, sinks: Sequence[str] | None, outbox_bytes: int, outbox_age_s: int, fsync: bool = False
    ) -> None:
        self.database = Database(folder, fsync=fsync)
        try:
            self.journal = Journal(self.database)
            self.archive = Archive(self.database)
            self.recall = Recall(self.database, self.archive)
            self.bids = BidBook(self.database)
            self.outbox = Outbox(self.database, sinks, max_bytes=outbox_bytes, max_age_s=outbox_age_s)
            self.faults = Faults(self.database)
            self.checkpoints = Checkpoints(folder)
            self.database.put("agent", "{}")  # what the last agent said of itself no longer holds
            self.adopt_checkpoint()
            if self.database.get("client_id") is None:
                self.database.put("client_id", f"metercast-{secrets.token_hex(6)}")
            self.client_id: str = self.database.get("client_id")
        except BaseException:
            self.close()
            raise

    def draft_checkpoint(self, arrays: Arrays, meta: Mapping[str, Any]) -> None:
        """Write a checkpoint that comes to count if, and only if, the open transaction is committed."""
        self.database.put("draft", self.checkpoints.draft(self.journal.last_seq, arrays, meta))

    def adopt_checkpoint(self) -> None:
        """Put a committed draft to use. After a crash, the next opening does it."""
        if (draft := self.database.get("draft")) and self.checkpoints.has_draft(draft):
            self.database.sync()
            self.checkpoints.adopt(draft)

    def close(self) -> None:
        self.database.close()
