"""MQTT topic filters."""

from collections.abc import Iterable, Iterator


def count_wildcards(pattern: str) -> int:
    """How many wildcards a filter has. Raises `ValueError` if it is not a valid filter."""
    levels = pattern.split("/")
    if not pattern or "\0" in pattern:
        raise ValueError("a topic cannot be empty or hold a null character")
    if any(len(level) > 1 and ("+" in level or "#" in level) for level in levels) or "#" in levels[:-1]:
        raise ValueError(f"in {pattern!r}, + must be a whole level, and # the whole last level")
    return sum(level in ("+", "#") for level in levels)


def match(pattern: str, topic: str) -> list[str] | None:
    """What each wildcard stands for, or None if the topic does not match."""
    wanted, levels = pattern.split("/"), topic.split("/")
    if topic.startswith("$") and wanted[0] in ("+", "#"):
        return None
    matches: list[str] = []
    for index, (want, level) in enumerate(zip(wanted, levels, strict=False)):
        if want == "#":
            return [*matches, "/".join(levels[index:])]
        if want == "+":
            matches.append(level)
        elif want != level:
            return None
    return matches if len(wanted) == len(levels) else None


class Filters:
    """Many filters, looked up by their levels before the first wildcard, so that a topic is tried against few."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self._by_start: dict[tuple[str, ...], list[str]] = {}
        for pattern in patterns:
            levels = pattern.split("/")
            fixed = next((index for index, level in enumerate(levels) if level in ("+", "#")), len(levels))
            self._by_start.setdefault(tuple(levels[:fixed]), []).append(pattern)
        self._depth = max(map(len, self._by_start), default=0)

    def matching(self, topic: str) -> Iterator[tuple[str, list[str]]]:
        """Each filter that matches, and what its wildcards stand for."""
        levels = tuple(topic.split("/"))
        for depth in range(min(len(levels), self._depth) + 1):
            for pattern in self._by_start.get(levels[:depth], ()):
                if (matches := match(pattern, topic)) is not None:
                    yield pattern, matches


def without_covered(patterns: list[str]) -> list[str]:
    """Leave out filters that another one covers, since a broker may send a copy for each."""
    unique = list(dict.fromkeys(patterns))
    filters = Filters(unique)

    def is_covered(narrow: str) -> bool:
        wider = (wide for wide, _ in filters.matching(narrow) if wide != narrow)
        return any(wide.endswith("#") or not narrow.endswith("#") for wide in wider)

    return [pattern for pattern in unique if not is_covered(pattern)]
