"""The quantities that a device reports, and the choice of those that add up to its load exactly once."""

from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple, Self

from ..domain.readings import Kind, SensorKind

_SEPARATOR = " | "


class Term(NamedTuple):
    kind: Kind | SensorKind
    key: str  # the device's own name for it
    sign: int = 1
    part: str = ""  # a phase (`l1`), a tariff (`t1`) or an output (`0`); empty for the whole
    subject: str = ""  # what is measured, where a device measures several things; the empty one is the main one
    feed: str = ""  # tells apart the ways in which the same quantities are published

    def __str__(self) -> str:
        """Names the term in stored state."""
        return _SEPARATOR.join(str(item).replace("|", "/") for item in self)

    @classmethod
    def parse(cls, text: str) -> Self:
        kind, key, sign, *rest = (item.removeprefix(" ").removesuffix(" ") for item in text.split("|"))
        return cls._make((kind, key, int(sign), *rest))


def sums(terms: Iterable[Term]) -> list[list[Term]]:
    """The ways to add up the load of the first subject, best first. Each is complete, so two are never added."""
    loads = sorted((term for term in terms if term.kind in ("counter", "power")), key=_way)
    subject = min((term.subject for term in loads if term.sign > 0), default="")
    ways = []
    for _, group in groupby((term for term in loads if term.subject == subject), _way):
        way = sorted(group, key=lambda term: (len(term.key), term.key))
        if added := _once([term for term in way if term.sign > 0]):
            ways.append(added + _once([term for term in way if term.sign < 0]))
    return ways


def _way(term: Term) -> tuple[bool, str, str]:
    return term.feed.startswith("daily"), term.kind, term.feed  # a daily counter loses time at each reset


def _once(terms: list[Term]) -> list[Term]:
    """The whole if it is reported, or else its parts, divided in one way only."""
    by_part = {term.part: term for term in reversed(terms)}
    if by_part.keys() == {"", "l2", "l3"}:  # some three-phase meters give the first phase no suffix
        return [by_part[part] for part in sorted(by_part)]
    if "" in by_part:
        return [by_part[""]]
    division = max((part.rstrip("0123456789") for part in by_part), default="")
    return [by_part[part] for part in sorted(by_part) if part.rstrip("0123456789") == division]
