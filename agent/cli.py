"""The `metercast` command."""

import importlib
import pkgutil
import sys

import typer

from ..connectors.errors import InputError
from . import commands

_FIRST = ("demo", "init", "run", "status", "read", "import", "backtest", "train", "tune", "replay")


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Forecast the load of electricity meters as their readings arrive. Start with `metercast demo`.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    modules = {module.name.rstrip("_"): module.name for module in pkgutil.iter_modules(commands.__path__)}
    for name in sorted(modules, key=lambda name: _FIRST.index(name) if name in _FIRST else len(_FIRST)):
        if not name.startswith("_"):
            app.command(name)(importlib.import_module(f"{commands.__name__}.{modules[name]}").command)
    return app


def main() -> None:
    try:
        build_app()()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
