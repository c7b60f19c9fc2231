"""From a name such as `my_model:Yesterday`, or that of an entry point, to a user's class."""

import importlib
import inspect
import sys
from importlib.metadata import entry_points
from pathlib import Path

from ..core.names import GIVEN
from .expert import Expert

GROUP = "metercast.models"


class NotFoundError(ValueError):
    """The name is a mistake, which trying again will not mend."""


def installed() -> dict[str, str]:
    """The `module:Class` of each entry point."""
    return {point.name: f"{point.module}:{point.attr}" for point in entry_points(group=GROUP)}


def find(name: str, folder: Path | None) -> type[Expert]:
    """A module that is not installed may lie in `folder`. An error in the module itself is raised as it is."""
    module, _, path = name.partition(":")
    kind = GIVEN.get(name)
    if kind is None:
        if not all(word.isidentifier() for word in (*module.split("."), *path.split("."))) or module.endswith(".py"):
            raise NotFoundError(f"the model {name!r} should be written like my_model:MyClass, for the file my_model.py")
        place = str((folder or Path()).absolute())
        if place not in sys.path:
            sys.path.append(place)  # last, so that no file there hides a library
        try:
            importlib.invalidate_caches()
            kind = importlib.import_module(module)
        except ModuleNotFoundError as error:
            if f"{module}.".startswith(f"{error.name}."):
                raise NotFoundError(
                    f"the model {name}: no module {module!r} is installed, or lies in {place}"
                ) from None
            raise
        for word in path.split("."):
            kind = getattr(kind, word, None)
    if not (isinstance(kind, type) and issubclass(kind, Expert)):
        raise NotFoundError(f"the model {name}: {module} has no class {path} that derives from metercast.agent.Expert")
    if inspect.isabstract(kind):
        raise NotFoundError(f"the model {name} needs a method `forecast(self, view)`")
    return kind
