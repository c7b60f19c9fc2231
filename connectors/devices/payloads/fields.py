"""Paths into a JSON document, such as `ENERGY.Power[1]` or `params["a.b"]`."""

import re
from typing import Final

Path = tuple[str, ...]
ABSENT: Final = object()

_STEP = re.compile(r"""\[(\d{1,6})\]|\["([^"]*)"\]|\['([^']*)'\]|(?:^|\.)([^.\[\]]+)""")


def parse_path(field: str) -> Path:
    steps: list[str] = []
    position = 0
    while position < len(field) or not steps:
        step = _STEP.match(field, position)
        if not step:
            raise ValueError(f"{field!r} is not a field: write it like import.total or ENERGY.Power[0]")
        steps.append(step[step.lastindex or 0])
        position = step.end()
    return tuple(steps)


def pick(document: object, path: Path) -> object:
    """The value at the path, or ABSENT. A null on the way makes the value null."""
    for depth, step in enumerate(path):
        if isinstance(document, dict):
            if step not in document:
                return document.get(".".join(path[depth:]), ABSENT)  # some devices put dots in their keys
            document = document[step]
        elif isinstance(document, list) and step.isdecimal() and int(step) < len(document):
            document = document[int(step)]
        else:
            return None if document is None else ABSENT
    return document
