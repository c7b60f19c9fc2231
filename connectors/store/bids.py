"""The day-ahead bids, which are written once and never changed."""

from collections.abc import Iterable
from dataclasses import asdict

import orjson

from ..domain.bids import Bid, Round, Terms
from .database import Database
from .retention import EXPIRED_AT_ONCE


class BidBook:
    def __init__(self, database: Database) -> None:
        self._database = database

    def set_terms(self, terms: Terms | None) -> None:
        """With these, a reader can turn a stored forecast into the current bid."""
        self._database.put("bid_terms", _json(asdict(terms)) if terms else "")

    def has(self, day: str) -> bool:
        with self._database.connection() as sql:
            return sql.execute("SELECT 1 FROM bid_days WHERE day = ?", (day,)).fetchone() is not None

    def freeze(self, round_: Round, bids: Iterable[Bid]) -> None:
        """The archive must know the meters."""
        issued_s, start_s, step_s, terms, day, late = round_
        with self._database.transaction() as sql:
            sql.execute(
                "INSERT INTO bid_days VALUES (?, ?, ?, ?, ?, ?)",
                (issued_s, start_s, step_s, _json(asdict(terms)), day, late),
            )
            sql.executemany(
                "INSERT INTO bids SELECT ?, id, ? FROM meters WHERE name = ?",
                ((day, _json(bid.figures), bid.meter) for bid in bids),
            )

    def expire(self, before_s: int) -> None:
        old = f"SELECT day FROM bid_days WHERE start_s < ? ORDER BY day LIMIT {EXPIRED_AT_ONCE}"
        with self._database.transaction() as sql:
            expired = sql.execute(f"DELETE FROM bids WHERE day IN ({old})", (before_s,)).rowcount
            sql.execute(f"DELETE FROM bid_days WHERE day IN ({old})", (before_s,))
            self._database.count({"expired_bids": expired})


def _json(value: object) -> str:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY).decode()
