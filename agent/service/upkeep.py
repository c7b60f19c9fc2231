"""Looking the state over in the background, and taking backups of it."""

import calendar
import logging
import shutil
import threading
import time

from ...connectors.domain.errors import InputError
from ...connectors.domain.grid import DAY_S
from ...connectors.store.backup import BACKUP_NAME, back_up, backups_in
from ...connectors.store.database import FILE_NAME, DatabaseDamaged, StorageError
from ...connectors.store.folder import Store
from ...connectors.store.scrub import Scrub
from ..config.bounds import Backups
from .core import Core

log = logging.getLogger(__name__)

_FIRST_BACKUP_S = 600  # after a start, so that an agent which keeps crashing does not wear the disk
_LOOK_EVERY_S = 2
_RETRY_S = 6 * 3600
_SPARE_BYTES = 500 * 2**20


class Upkeep:
    """The agent's thread calls `advance` often, and each call takes about a millisecond."""

    def __init__(self, core: Core, store: Store, steady_s: float) -> None:
        self.problem: str | None = None  # why the last backup failed
        self._core, self._store, self._started_s = core, store, steady_s
        self._scrub = Scrub(store.database, store.losses)
        self._pass_at_s, self._journal_seq = steady_s, 0
        self._backup_at_s = steady_s
        self._backing_up: threading.Thread | None = None
        self._damage: DatabaseDamaged | None = None

    def resume(self, core: Core, store: Store) -> None:
        """After `close` and a loan of the state, which puts off no backup."""
        self._core, self._store, self._scrub = core, store, Scrub(store.database, store.losses)

    def advance(self, backups: Backups, steady_s: float) -> None:
        if self._damage:
            raise self._store.database.damaged(self._damage.cause)
        if steady_s >= self._pass_at_s and not self.look_over():
            self._pass_at_s = steady_s + DAY_S
        if steady_s >= self._backup_at_s and not (self._backing_up and self._backing_up.is_alive()):
            self._backup_at_s = steady_s + _LOOK_EVERY_S
            if self._is_due(backups, steady_s):
                self._backing_up = threading.Thread(target=self.back_up, args=(backups,), name="backup", daemon=True)
                self._backing_up.start()

    def look_over(self) -> bool:
        """Check a few entries of the journal, and a few loads. False when a pass has ended."""
        journal = self._store.journal
        if self._journal_seq < journal.last_seq:
            is_known = self._journal_seq < journal.lost_until_seq  # the replay has reported it, as a loss
            seq, is_sound = journal.look_over(self._journal_seq)
            self._journal_seq = max(seq, self._journal_seq + 1)
            if not is_sound:
                text = f"the journal was damaged before entry {seq + 1}. Its readings had been used, so none is lost"
                if not is_known:
                    self._store.losses.report("mended_journal", text)
                journal.lost_until_seq = 0
                self._core.leave_the_journal()
                self._journal_seq = journal.last_seq
        if self._scrub.advance() or self._journal_seq < journal.last_seq:
            return True
        self._journal_seq = 0
        return False

    def back_up(self, backups: Backups) -> None:
        state_dir, folder = self._store.database.folder, self._store.backups
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for unfinished in folder.glob(".????-??-??T??????Z-unfinished-*"):
                shutil.rmtree(unfinished)
            size = sum(path.stat().st_size for path in (state_dir / FILE_NAME, *self._store.checkpoints.files()))
            if shutil.disk_usage(folder).free < size + _SPARE_BYTES:
                raise StorageError(f"a backup in {folder} would leave under {_SPARE_BYTES // 2**20} MB free")
            back_up(state_dir, target := folder / time.strftime(BACKUP_NAME, time.gmtime(time.time())))
            for old in [one for one in backups_in(folder) if one != target][backups.keep - 1 :]:
                shutil.rmtree(old)
        except DatabaseDamaged as damage:
            self._damage = damage
        except (StorageError, InputError, OSError) as error:
            log.warning("no backup was taken: %s", error)
            self.problem, self._backup_at_s = str(error), self._backup_at_s + min(_RETRY_S, backups.every_s)
        else:
            self.problem = None
            log.info("took the backup %s", target)

    def close(self) -> None:
        self._scrub.save()

    def _is_due(self, backups: Backups, steady_s: float) -> bool:
        if not (backups.keep and self._store.archive.until_s):
            return False
        taken_s = (calendar.timegm(time.strptime(one.name, BACKUP_NAME)) for one in backups_in(self._store.backups))
        is_recent = any(abs(time.time() - time_s) < backups.every_s for time_s in taken_s)
        return not is_recent and steady_s - self._started_s >= min(_FIRST_BACKUP_S, backups.every_s)
