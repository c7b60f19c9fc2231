"""Opening the database: one writer to a folder, a known format, and transactions that fail with a clear cause."""

import sqlite3
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..domain.errors import InputError
from .schema import APPLICATION_ID, FORMAT, SCHEMA

FILE_NAME = "metercast.db"
_BUSY_TIMEOUT_S = 30
_LOCK_NAME = "lock"
_LOCK_WAIT_S = 0.2  # `is_in_use` holds the lock for an instant


class StorageError(Exception):
    """The disk failed. Nothing more can be stored, so nothing more may be acknowledged."""


class InUse(InputError):
    """Another process holds the state folder."""


class Database:
    """The one writing connection, which threads share by taking turns."""

    def __init__(self, folder: Path, *, fsync: bool = False) -> None:
        self.folder = folder
        self._turn = threading.RLock()
        self._synchronous = "FULL" if fsync else "NORMAL"
        with ExitStack() as opened:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                opened.enter_context(FileLock(folder / _LOCK_NAME, timeout=_LOCK_WAIT_S, thread_local=False))
                self._sql = sqlite3.connect(
                    folder / FILE_NAME, timeout=_BUSY_TIMEOUT_S, isolation_level=None, check_same_thread=False
                )
                opened.callback(self._sql.close)
                self._prepare()
            except Timeout:
                raise InUse(
                    f"another agent, or an import, is using {folder}: stop it, or choose another state_dir"
                ) from None
            except (OSError, sqlite3.OperationalError) as error:
                raise InputError(f"cannot keep state in {folder}: {error}") from None
            except sqlite3.DatabaseError as error:
                raise InputError(f"{folder / FILE_NAME} is damaged ({error}): restore it, or move it away") from None
            self._opened = opened.pop_all()

    def _prepare(self) -> None:
        exists = has_schema(self._sql, self.folder / FILE_NAME)
        self._sql.execute("PRAGMA journal_mode = WAL")
        self._sql.execute(f"PRAGMA synchronous = {self._synchronous}")
        self._sql.execute("PRAGMA fullfsync = ON")  # macOS flushes the drive's cache only when asked
        self._sql.execute("PRAGMA secure_delete = FAST")  # or each freed page is written once more, as zeros
        self._sql.execute(f"PRAGMA journal_size_limit = {16 * 2**20}")
        if not exists:
            self._sql.executescript(SCHEMA)

    def close(self) -> None:
        with self._turn:
            self._opened.close()

    @contextmanager
    def connection(self) -> Iterator[sqlite3.Connection]:
        """For reading, or for one statement that commits by itself."""
        with self._turn:
            try:
                yield self._sql
            except sqlite3.DatabaseError as error:
                raise StorageError(f"cannot use {self.folder / FILE_NAME}: {error}") from error

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All or nothing. Inside another transaction, it is part of that one."""
        with self.connection() as sql:
            if sql.in_transaction:
                yield sql
                return
            sql.execute("BEGIN IMMEDIATE")
            with sql:
                yield sql

    def sync(self) -> None:
        """Make every commit so far survive a power cut."""
        with self.connection() as sql:
            sql.execute("PRAGMA synchronous = FULL")
            self.put("syncs", self.get("syncs", 0) + 1)
            sql.execute(f"PRAGMA synchronous = {self._synchronous}")

    def get(self, key: str, default: Any = None) -> Any:
        with self.connection() as sql:
            row = sql.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
        return row[0] if row else default

    def put(self, key: str, value: str | float) -> None:
        with self.connection() as sql:
            sql.execute("REPLACE INTO meta VALUES (?, ?)", (key, value))

    def count(self, increments: Mapping[str, int]) -> None:
        """Add to the totals that last as long as the state."""
        if rows := [row for row in increments.items() if row[1]]:
            with self.transaction() as sql:
                sql.executemany(
                    "INSERT INTO counts VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET count = count + excluded.count",
                    rows,
                )


def is_in_use(folder: Path) -> bool:
    """Whether a process holds the folder. It creates no file, which would belong to the wrong user."""
    try:
        if sys.platform == "win32":
            (folder / _LOCK_NAME).stat()
            with FileLock(folder / _LOCK_NAME, timeout=0):
                return False
        else:
            import fcntl

            with (folder / _LOCK_NAME).open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            return False
    except FileNotFoundError:
        return False
    except (BlockingIOError, Timeout):
        return True


def has_schema(sql: sqlite3.Connection, path: Path) -> bool:
    """False for an empty database. One that is foreign, or newer than this program, is refused."""
    (application,) = sql.execute("PRAGMA application_id").fetchone()
    (version,) = sql.execute("PRAGMA user_version").fetchone()
    if application != APPLICATION_ID:
        if sql.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise InputError(f"{path} is not a metercast database: choose another state_dir")
        return False
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, but this metercast reads up to {FORMAT}: upgrade metercast")
    return True
