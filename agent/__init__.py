"""The agent. The names in `__all__` are the whole public Python surface: every module below it is internal."""

from typing import TYPE_CHECKING, Any

from ..connectors.domain.errors import InputError

if TYPE_CHECKING:
    from .backtesting.api import Backtest, backtest
    from .python.river_adapter import RiverForecaster

__all__ = ["Backtest", "InputError", "RiverForecaster", "backtest"]


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    # On demand, so that a command which needs neither pandas nor torch does not wait for them.
    if name in ("Backtest", "backtest"):
        from .backtesting import api

        return getattr(api, name)
    if name == "RiverForecaster":
        from .python.river_adapter import RiverForecaster

        return RiverForecaster
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
