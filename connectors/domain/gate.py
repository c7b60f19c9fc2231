"""Which forecast becomes the day-ahead bid, and which of its slots."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta

from .forecasts import Forecasts
from .grid import Grid

_DAY = timedelta(days=1)


@dataclass(frozen=True)
class Auction:
    """That of one local day."""

    day: date
    gate_s: float
    due_s: int  # the issue time of the last forecast that is out before the gate closes
    start_s: int
    end_s: int

    def leads(self, forecasts: Forecasts) -> slice | None:
        """The day's part of these forecasts. None if they are too early, or do not reach its end."""
        first, last = ((time_s - forecasts.start_s) // forecasts.step_s for time_s in (self.start_s, self.end_s))
        return slice(first, last) if forecasts.start_s >= self.due_s and last <= forecasts.kw.shape[1] else None


@dataclass(frozen=True)
class Gate:
    closure: time  # on the local clock, the day before delivery
    grid: Grid
    grace_s: int

    def auctions_after(self, issued_s: float) -> list[Auction]:
        """Those that a forecast may be for: that of the next local day, and of any later one that is due already.

        A gate just after midnight is served by a forecast of the evening before.
        """
        today = datetime.fromtimestamp(issued_s, self.grid.zone).date()
        first, *later = (self._auction(today + days * _DAY) for days in (1, 2, 3))  # `grace` is a day at most
        return [first, *(auction for auction in later if auction.due_s <= issued_s)]

    def horizon_needed_s(self, first: date) -> int:
        """On the worst day of the year from `first`."""
        auctions = (self._auction(first + days * _DAY) for days in range(372))
        return max(auction.end_s - auction.due_s for auction in auctions)

    def _auction(self, day: date) -> Auction:
        grid = self.grid
        gate_s = datetime.combine(day - _DAY, self.closure, grid.zone).timestamp()
        start_s, end_s = grid.start_of(day), grid.start_of(day + _DAY)
        return Auction(day, gate_s, grid.floor(gate_s - self.grace_s - 1), start_s, end_s)
