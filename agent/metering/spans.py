"""A set of times, kept as a few ranges."""

from bisect import bisect_right
from dataclasses import dataclass, field

MAX_SPANS = 256


@dataclass(slots=True)
class Spans:
    edges_s: list[float] = field(default_factory=list)  # start, end, start, end, ..., increasing

    def __contains__(self, time_s: float) -> bool:
        return bisect_right(self.edges_s, time_s) % 2 == 1

    def edge_before(self, time_s: float, default_s: float) -> float:
        index = bisect_right(self.edges_s, time_s)
        return self.edges_s[index - 1] if index else default_s

    def seconds_in(self, from_s: float, to_s: float) -> float:
        first = bisect_right(self.edges_s, from_s)
        edges = [from_s, *self.edges_s[first : bisect_right(self.edges_s, to_s)], to_s][1 - first % 2 :]
        return sum(end_s - start_s for start_s, end_s in zip(edges[::2], edges[1::2], strict=False))

    def add(self, start_s: float, end_s: float) -> None:
        """Add `[start_s, end_s)`, which must not overlap what is there. The oldest hole closes if there are many."""
        edges = self.edges_s
        if edges and edges[-1] == start_s:
            edges[-1] = end_s
            return
        index = bisect_right(edges, start_s)
        joins_before = index > 0 and edges[index - 1] == start_s
        joins_after = index < len(edges) and edges[index] == end_s
        new = [edge for edge, joins in ((start_s, joins_before), (end_s, joins_after)) if not joins]
        edges[index - joins_before : index + joins_after] = new
        if len(edges) > 2 * MAX_SPANS:
            del edges[1:3]
