"""The agent's engine for a Python program: no broker, no config file, no database."""

import logging
import os
from pathlib import Path
from typing import Any, Self

import pandas as pd
from safetensors import SafetensorError

from ...connectors.domain.errors import InputError
from ...connectors.domain.readings import Kind
from ...connectors.files.options import FileOptions
from ...connectors.store import checkpoints
from ..backtesting.rows import to_frame
from ..config import Config
from ..config.loading import overlaid
from ..config.section import validated
from ..engine.engine import Engine
from ..engine.feeding import feed
from ..engine.relearning import reopen
from ..engine.snapshots import Incompatible, snapshot
from ..engine.weather import readings_of
from ..past.reading import Given, read_sensors, read_weather, source_of
from .pieces import Pieces

log = logging.getLogger(__name__)

_FILE = "forecaster.safetensors"
_SERVERS = {"mqtt", "influxdb", "web", "open_meteo"}  # they are of no use here, and may hold secrets


class Forecaster:
    """Learns as data arrives, and forecasts from the end of the last slot, as the live agent would.

        forecaster = Forecaster(timezone="Europe/Berlin", horizon="48h")
        forecaster.learn(loads)
        table = forecaster.forecast()

    `settings` are keys of the config, as `backtest` takes them. Unusable input raises `InputError`.
    """

    def __init__(self, **settings: Any) -> None:
        self._config = validated(Config, settings, Path.cwd())
        self._engine, self._pieces = Engine(self._config), Pieces(self._config)

    def learn(
        self,
        loads: Given | None = None,
        *,
        weather: Given | None = None,
        sensors: Given | None = None,
        unit: str | None = None,
        kind: Kind | None = None,
    ) -> Self:
        """Learn from the slots that these loads complete. Each argument is a frame, a series or a file's path.

        `loads` has the start of each interval in its index, and a column for each meter, in kWh per interval unless
        `unit`, `kind` or the column's name says otherwise. `weather` should reach to the end of the horizon.
        """
        engine, zone = self._engine, self._config.given_timezone
        if sensors is not None and loads is None:
            raise InputError("give sensors together with the loads of the same slots")
        outdoors = (
            None if weather is None else read_weather(source_of("weather", weather), timezone=zone, note=log.info)
        )
        indoors = None if sensors is None else read_sensors(source_of("sensors", sensors), timezone=zone, note=log.info)
        options = FileOptions(unit=unit, kind=kind)
        piece = (
            None if loads is None else self._pieces.read(source_of("loads", loads), indoors, options, engine.until_s)
        )
        if piece and piece.earlier:
            engine.write(piece.earlier)
        for _ in feed(engine, piece.closings if piece else (), readings_of(outdoors)):
            pass
        return self

    def forecast(self) -> pd.DataFrame:
        """A row for each meter or group and lead, in the columns of `metercast backtest --out`."""
        if not self._engine.meters:
            raise InputError("there is nothing to forecast yet: call learn() with the loads of a whole slot first")
        return to_frame([self._engine.forecast()], with_model=False)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the settings and all that was learned. An earlier save is replaced only once this one is whole."""
        (arrays, engine), (tail, pieces) = snapshot(self._engine, copy=False), self._pieces.save()
        settings = self._config.model_dump(mode="json", by_alias=True, exclude_unset=True, exclude=_SERVERS)
        path = Path(folder, _FILE)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(".partial")
            checkpoints.write(draft, arrays | tail, {"settings": settings, "engine": engine, "pieces": pieces})
            draft.replace(path)
        except (OSError, SafetensorError) as error:
            raise InputError(f"cannot write {path}: {error}") from None

    @classmethod
    def load(cls, folder: str | os.PathLike[str], **settings: Any) -> Self:
        """Go on from `save`. `settings` replace saved ones: a new expert, say, learns from the last 30 days."""
        path = Path(folder, _FILE)
        try:
            arrays, meta = checkpoints.read(path)
            forecaster = cls(**overlaid(meta["settings"], settings))
            restored = reopen(forecaster._engine, (arrays, meta["engine"]))
        except checkpoints.Damaged as error:
            raise InputError(f"{path} does not hold a saved Forecaster: {error}") from None
        except Incompatible as error:
            raise InputError(f"{error}: that takes a new Forecaster, which learns the history again") from None
        for part, cause in restored.dropped.items():
            log.warning("the saved %s is not used: %s", part, cause)
        forecaster._pieces.restore(arrays, meta["pieces"])
        return forecaster
