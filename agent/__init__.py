"""The agent. The names in `__all__` are the whole public Python surface: every module below it is internal."""

import importlib
from typing import TYPE_CHECKING, Any

from ..connectors.domain.errors import InputError

if TYPE_CHECKING:
    from ..models.experts.expert import Expert, View
    from .backtesting.api import Backtest, backtest
    from .python.checks import check_expert
    from .python.forecaster import Forecaster
    from .python.river_adapter import RiverForecaster

__all__ = ["Backtest", "Expert", "Forecaster", "InputError", "RiverForecaster", "View", "backtest", "check_expert"]

# Imported on demand, so that a command which needs neither pandas nor torch does not wait for them.
_MODULES = {
    "Backtest": ".backtesting.api",
    "backtest": ".backtesting.api",
    "Expert": "..models.experts.expert",
    "View": "..models.experts.expert",
    "check_expert": ".python.checks",
    "Forecaster": ".python.forecaster",
    "RiverForecaster": ".python.river_adapter",
}


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name], __name__), name)
