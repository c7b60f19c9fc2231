"""Reading a state folder, whether or not an agent is running in it. Readers never hold up the agent."""

import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from ..domain.bids import Bid, Round, Terms
from ..domain.errors import InputError
from ..domain.forecasts import Forecasts
from ..domain.slots import Quality
from .aside import Held, held_by_sink, points_by_cause
from .database import FILE_NAME, connect, format_of
from .keys import FAULTS_KEY, HOME_PROBLEMS_KEY, PACE_KEY, RELOAD_KEY, fetched_key
from .seals import is_sound

_FOR_EVER_S = 2**62
SILENT_AFTER_S = 3 * 3600
_FORECASTS = """
FROM issues i CROSS JOIN forecasts f ON f.issued_s = i.issued_s AND f.meter = (SELECT id FROM meters WHERE name = ?)
WHERE i.issued_s >= ? AND i.issued_s < ? ORDER BY i.issued_s
"""


class MeterSummary(NamedTuple):
    meter: str
    last_slot_s: int | None  # the start of its last known slot
    last_issued_s: int | None
    derived: bool  # a group without a meter of its own, or the `other` member of one that has


class Slot(NamedTuple):
    start_s: int
    step_s: int
    kw: float | None
    quality: str


class Forecast(NamedTuple):
    issued_s: int
    step_s: int
    model: str
    reasons: dict[str, float]
    kw: NDArray[np.float64]  # (lead, column of COLUMNS)
    traits: Mapping[str, NDArray[np.float64]] = MappingProxyType({})  # each a single value
    market: Mapping[str, NDArray[np.float64]] = MappingProxyType({})  # each (lead,)

    def as_fleet(self, meter: str) -> Forecasts:
        traits, market = ({name: of[None] for name, of in one.items()} for one in (self.traits, self.market))
        kw = self.kw[None].astype(np.float32)
        return Forecasts(self.issued_s, self.step_s, self.model, [meter], kw, {}, traits=traits, market=market)


class Rejection(NamedTuple):
    meter: str  # empty for messages that belong to no meter
    reason: str
    times: int
    last_s: float


class MeterWarning(NamedTuple):
    meter: str
    text: str
    last_s: float


class Reader:
    """For one thread at a time. Opening one is cheap."""

    def __init__(self, state_dir: Path) -> None:
        path = state_dir / FILE_NAME
        try:
            self._sql = connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)
            self._format = format_of(self._sql, path)
        except sqlite3.DatabaseError as error:
            raise InputError(f"cannot read {path}: {error}") from None
        if not self._format:
            raise InputError(f"{path} is still empty")

    @property
    def sql(self) -> sqlite3.Connection:
        """For a module that reads its own tables."""
        return self._sql

    def close(self) -> None:
        self._sql.close()

    def freeze(self) -> None:
        """From now on, see the database as it is at this moment. The agent's log file grows until `close`."""
        self._sql.execute("BEGIN")
        self.until_s()

    def copy_to(self, path: Path) -> None:
        with closing(sqlite3.connect(path)) as copy:
            self._sql.backup(copy)

    def size_bytes(self) -> int:
        return int(
            self._sql.execute("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size").fetchone()[0]
        )

    def until_s(self) -> int | None:
        """The end of the last closed slot, which is the agent's clock to within a step."""
        until_s: int | None = self._meta("until_s")
        return until_s

    def agent_note(self) -> dict[str, Any]:
        """What the agent last said of itself. It may have died since."""
        return dict(orjson.loads(self._meta("agent") or "{}"))

    def settings(self) -> str | None:
        """The digest of those that the state was last used under."""
        digest: str | None = self._meta("settings")
        return digest

    def failing_experts(self) -> dict[str, str]:
        """What was wrong with each at the last closing."""
        return dict(orjson.loads(self._meta(FAULTS_KEY) or "{}"))

    def home_problems(self) -> list[str]:
        """What was wrong with Home Assistant or its entities when the agent last asked."""
        return list(orjson.loads(self._meta(HOME_PROBLEMS_KEY) or "[]"))

    def last_reload(self) -> dict[str, Any]:
        return dict(orjson.loads(self._meta(RELOAD_KEY) or "{}"))

    def losses(self, since_s: float) -> list[str]:
        """What was lost, damaged or set aside, the latest first."""
        latest = "SELECT text FROM losses WHERE time_s > ? ORDER BY rowid DESC"
        return [text for (text,) in self._sql.execute(latest, (since_s,))] if self._format > 1 else []

    def timezone(self) -> str | None:
        zone: str | None = self._meta("timezone")
        return zone

    def is_simulated(self) -> bool:
        """Whether this is the demo's state."""
        return bool(self._meta("simulated"))

    def weather_ends(self, from_s: float) -> dict[str, float]:
        """The last time that each site has weather for, if it is after `from_s`."""
        return dict(self._sql.execute("SELECT site, max(time_s) FROM weather WHERE time_s > ? GROUP BY 1", (from_s,)))

    def fetched_s(self, site: str, place: tuple[float, float]) -> float | None:
        fetched_s: float | None = self._meta(fetched_key(site, place))
        return fetched_s

    def fetch_problem(self) -> str | None:
        problem: str | None = orjson.loads(self._meta(PACE_KEY) or "{}").get("problem")
        return problem

    def _meta(self, key: str) -> Any:
        return self._sql.execute("SELECT max(value) FROM meta WHERE key = ?", (key,)).fetchone()[0]

    def silent_meters(self) -> dict[str, int]:
        """Those whose loads are three hours later than usual at the last closing, with the start of their last slot."""
        due = "last_slot_s + usual_delay_s" if self._format > 1 else "last_slot_s"
        silent = f"SELECT name, last_slot_s FROM meters WHERE {due} < ? AND NOT derived ORDER BY 2 DESC, name"
        return dict(self._sql.execute(silent, ((self.until_s() or 0) - SILENT_AFTER_S,)))

    def usual_delays(self) -> dict[str, int]:
        """In seconds, of the meters that usually report an hour or more late."""
        late = "SELECT name, usual_delay_s FROM meters WHERE usual_delay_s >= 3600 AND NOT derived"
        return dict(self._sql.execute(late)) if self._format > 1 else {}

    def rejections_by_reason(self) -> dict[str, int]:
        return dict(self._sql.execute("SELECT reason, sum(count) FROM rejections GROUP BY reason"))

    def counts(self) -> dict[str, int]:
        return dict(self._sql.execute("SELECT name, count FROM counts"))

    def rejections(self, meter: str | None = None) -> list[Rejection]:
        """What was refused, set aside or repaired, for one meter or for all. The latest come first."""
        return [Rejection(*row) for row in self._of_meter("rejections", meter)]

    def warnings(self, meter: str | None = None) -> list[MeterWarning]:
        """The latest come first. One stays listed after its cause has gone, so mind its time."""
        return [MeterWarning(*row) for row in self._of_meter("warnings", meter)]

    def _of_meter(self, table: str, meter: str | None) -> sqlite3.Cursor:
        where, parameters = ("", ()) if meter is None else ("WHERE meter = ?", (meter,))
        return self._sql.execute(f"SELECT * FROM {table} {where} ORDER BY last_s DESC, 1, 2", parameters)

    def waiting(self) -> dict[str, int]:
        """How many closings each sink has yet to deliver."""
        return dict(self._sql.execute("SELECT name, (SELECT count(*) FROM outbox WHERE id > settled) FROM sinks"))

    def aside(self) -> dict[str, Held]:
        """The points that each sink will not take for now."""
        return held_by_sink(self._sql)

    def aside_by_cause(self) -> dict[tuple[str, str], int]:
        return points_by_cause(self._sql)

    def meters(self) -> list[MeterSummary]:
        rows = self._sql.execute("SELECT name, last_slot_s, last_issued_s, derived FROM meters ORDER BY name")
        return [MeterSummary(name, slot_s, issued_s, bool(derived)) for name, slot_s, issued_s, derived in rows]

    def meter(self, meter: str) -> MeterSummary | None:
        row = self._sql.execute(
            "SELECT last_slot_s, last_issued_s, derived FROM meters WHERE name = ?", (meter,)
        ).fetchone()
        return MeterSummary(meter, row[0], row[1], bool(row[2])) if row else None

    def last_loads(self) -> dict[str, float]:
        """Each meter's load in kW in its last known slot."""
        return dict(
            self._sql.execute("SELECT name, kw FROM meters CROSS JOIN slots ON start_s = last_slot_s AND meter = id")
        )

    def history(self, meter: str, from_s: int = -_FOR_EVER_S, until_s: int = _FOR_EVER_S) -> list[Slot]:
        sound = is_sound("s") if self._format > 1 else "1"
        rows = self._sql.execute(
            "SELECT t.start_s, step_s, kw, quality FROM slot_times t CROSS JOIN slots s"
            " ON s.start_s = t.start_s AND s.meter = (SELECT id FROM meters WHERE name = ?)"
            f" WHERE t.start_s >= ? AND t.start_s < ? AND {sound} ORDER BY t.start_s",
            (meter, from_s, until_s),
        )
        return [Slot(start_s, step_s, kw, Quality(quality).label) for start_s, step_s, kw, quality in rows]

    def forecasts(self, meter: str, from_s: int = -_FOR_EVER_S, until_s: int = _FOR_EVER_S) -> list[Forecast]:
        """Those issued in this period, oldest first."""
        rows = self._sql.execute(
            f"SELECT i.issued_s, step_s, model, reasons, kw {_FORECASTS}", (meter, from_s, until_s)
        )
        return [
            Forecast(issued_s, step_s, model, orjson.loads(reasons), np.array(orjson.loads(kw), np.float64))
            for issued_s, step_s, model, reasons, kw in rows
        ]

    def latest_forecast(self, meter: str) -> Forecast | None:
        row = self._sql.execute("SELECT last_issued_s FROM meters WHERE name = ?", (meter,)).fetchone()
        found = self.forecasts(meter, row[0], row[0] + 1) if row and row[0] is not None else []
        return found[0] if found else None

    def current_forecast(self, meter: str) -> Forecast | None:
        """The latest, unless the last closing gave this meter none. Only this one has its traits and market."""
        until_s, forecast = self.until_s() or 0, self.latest_forecast(meter)
        if forecast is None or forecast.issued_s < until_s:
            return None
        own = "SELECT extras FROM extras JOIN meters ON id = meter WHERE name = ? AND issued_s = ?"
        if self._format < 3 or not (row := self._sql.execute(own, (meter, forecast.issued_s)).fetchone()):
            return forecast
        extras = orjson.loads(row[0])
        traits, market = (
            {name: np.array(of, float) for name, of in extras[key].items()} for key in ("traits", "market")
        )
        return forecast._replace(traits=traits, market=market)

    def bid_terms(self) -> Terms | None:
        return Terms(**orjson.loads(terms)) if (terms := self._meta("bid_terms")) else None

    def bid_round(self, day: str | None = None) -> Round | None:
        """The day-ahead round of this local date, or the latest."""
        row = self._sql.execute(
            "SELECT * FROM bid_days WHERE day = coalesce(?, (SELECT max(day) FROM bid_days))", (day,)
        ).fetchone()
        return Round(row[0], row[1], row[2], Terms(**orjson.loads(row[3])), row[4], bool(row[5])) if row else None

    def day_ahead_bids(self, round_: Round, meter: str | None = None) -> Iterator[Bid]:
        """One meter's or all, each read by itself so that a slow caller holds no snapshot open."""
        one = "SELECT figures FROM bids WHERE day = ? AND meter = (SELECT id FROM meters WHERE name = ?)"
        for name in [row.meter for row in self.meters()] if meter is None else [meter]:
            for (figures,) in self._sql.execute(one, (round_.day, name)).fetchall():
                yield Bid(name, round_, np.array(orjson.loads(figures), np.float64))

    def reasons(
        self, meter: str, from_s: int = -_FOR_EVER_S, until_s: int = _FOR_EVER_S
    ) -> list[tuple[int, dict[str, float]]]:
        """Each issue time in this period, with why the forecast was what it was."""
        rows = self._sql.execute(f"SELECT i.issued_s, reasons {_FORECASTS}", (meter, from_s, until_s))
        return [(issued_s, orjson.loads(reasons)) for issued_s, reasons in rows]
