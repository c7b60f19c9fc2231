"""Looking the stored loads over, a few at a time, and setting aside those that have changed on the disk."""

import orjson

from ..domain.errors import listed
from ..domain.grid import iso
from .database import Database
from .keys import UNSEALED_KEY
from .losses import Losses
from .seals import slot_seal

_ROWS = 1000
_CURSOR_KEY = "scrubbed_to"
_FIRST = (-(2**62), 0)
_PAGE = f"""
SELECT start_s, meter, kw, quality, imported, seal FROM slots WHERE (start_s, meter) > (?, ?)
ORDER BY start_s, meter LIMIT {_ROWS}
"""


class Scrub:
    def __init__(self, database: Database, losses: Losses) -> None:
        self._database, self._losses = database, losses
        self._cursor = tuple(orjson.loads(database.get(_CURSOR_KEY, "null")) or _FIRST)

    def advance(self) -> bool:
        """False when a pass has ended. The next call begins another."""
        database = self._database
        with database.connection() as sql:
            rows = sql.execute(_PAGE, self._cursor).fetchall()
        unsealed = [row for row in rows if row[5] is None] if database.get(UNSEALED_KEY) else []
        damaged = [row for row in rows if row[5] != slot_seal(*row[:5]) and not (unsealed and row[5] is None)]
        if unsealed:
            with database.transaction() as sql:
                update = "UPDATE slots SET seal = ? WHERE start_s = ? AND meter = ?"
                sql.executemany(update, ((slot_seal(*row[:5]), *row[:2]) for row in unsealed))
        if damaged:
            self._set_aside(damaged)
            return True
        self._cursor = rows[-1][:2] if len(rows) == _ROWS else _FIRST
        if len(rows) < _ROWS and database.get(UNSEALED_KEY):
            database.put(UNSEALED_KEY, 0)
        return len(rows) == _ROWS

    def save(self) -> None:
        """So that an agent which restarts every day still gets round."""
        self._database.put(_CURSOR_KEY, orjson.dumps(self._cursor).decode())

    def _set_aside(self, rows: list[tuple[object, ...]]) -> None:
        with self._database.transaction() as sql:
            names = dict(sql.execute("SELECT id, name FROM meters"))
            times = {start_s for (start_s,) in sql.execute("SELECT start_s FROM slot_times")}
            for row in rows:
                deleted = sql.execute("DELETE FROM slots WHERE (start_s, meter, seal) IS (?, ?, ?)", (*row[:2], row[5]))
                if not deleted.rowcount or row[0] not in times:
                    raise self._database.damaged("the key of a stored load has changed")
            slots = listed(f"{names.get(row[1], '?')} at {iso(row[0])}" for row in rows)  # type: ignore[arg-type]
            text = f"stored loads were damaged, and are now unknown: {slots}"
            self._losses.report("damaged_slots", text, repr(rows).encode(), len(rows))
