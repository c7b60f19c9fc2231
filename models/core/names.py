"""Finding something by a name that a user has typed."""

import difflib
from collections.abc import Mapping
from typing import TypeVar

T = TypeVar("T")


def look_up(name: str, table: Mapping[str, T], noun: str) -> T:
    if name not in table:
        nearest = difflib.get_close_matches(name.lower(), table, n=1)
        hint = f"did you mean {nearest[0]!r}? " if nearest else ""
        raise ValueError(f"unknown {noun} {name!r}: {hint}The {noun}s are {', '.join(table)}")
    return table[name]
