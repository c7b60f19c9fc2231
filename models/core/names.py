"""The names of models. Importing this loads no heavy library."""

import difflib
import itertools
import re
import sys
from collections.abc import Mapping
from typing import TypeVar

T = TypeVar("T")

# What `auto` blends by default, and each one's weight for a meter of which nothing is known.
PRIORS = {"persistence": 0.02, "profile": 0.04, "clsaf": 0.04, "shared": 0.9}
FORMER = {"shared-frozen": 0.9}  # once among them, so its weight is still given
GIVEN: dict[str, object] = {}  # the classes that a program has passed in place of names


def name_of(model: object) -> object:
    """`module:Class` for a class, which is then found by that name even if it cannot be imported."""
    if not isinstance(model, type):
        return model
    name = f"{model.__module__}:{model.__name__}"
    if (
        "<locals>" in model.__qualname__
        or getattr(sys.modules.get(model.__module__), model.__name__, None) is not model
    ):
        # Made by a function, which may make others of the same name.
        names = (name + (f"_{number}" if number > 1 else "") for number in itertools.count(1))
        name = next(name for name in names if GIVEN.get(name, model) is model)
    GIVEN[name] = model
    return name


def weight_key(expert: str) -> str:
    """The reason that gives its weight."""
    return "weight_" + re.sub(r"\W", "_", expert, flags=re.ASCII)


def look_up(name: str, table: Mapping[str, T], noun: str) -> T:
    if name not in table:
        nearest = difflib.get_close_matches(name.lower(), table, n=1)
        hint = f"did you mean {nearest[0]!r}? " if nearest else ""
        raise ValueError(f"unknown {noun} {name!r}: {hint}The {noun}s are {', '.join(table)}")
    return table[name]
