"""Forecasts as the rows of a table, and the file that `--out` names."""

import os
from collections.abc import Sequence
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ...connectors.domain.errors import InputError
from ...connectors.domain.forecasts import COLUMNS, Forecasts

_ROWS_AT_ONCE = 500_000


def to_frame(issues: Sequence[Forecasts], *, with_model: bool) -> pd.DataFrame:
    """Columns `meter`, `time`, `lead` and COLUMNS, after `model` where several are compared."""
    leads = np.arange(issues[0].kw.shape[1])
    counts = [len(issue.meters) for issue in issues]
    meters = np.array([meter for issue in issues for meter in issue.meters], dtype=object)
    starts_s = np.repeat([issue.start_s for issue in issues], counts)
    values = np.concatenate([issue.kw for issue in issues]).reshape(-1, len(COLUMNS))
    frame = pd.DataFrame(
        {
            "meter": pd.array(meters.repeat(len(leads)), dtype="str"),
            "time": pd.to_datetime((starts_s[:, None] + issues[0].step_s * leads).ravel(), unit="s", utc=True),
            "lead": np.tile(leads + 1, len(meters)),
            **dict(zip(COLUMNS, values.T, strict=True)),
        }
    )
    if with_model:
        models = np.repeat([issue.model for issue in issues], counts).repeat(len(leads))
        frame.insert(0, "model", pd.Series(models, dtype="str"))
    return frame


class ForecastFile:
    """Writes in pieces to a temporary name, so that a failed run leaves an earlier file as it was."""

    def __init__(self, path: Path, *, with_model: bool) -> None:
        if path.suffix.lower() not in (".parquet", ".csv"):
            raise InputError(f"--out must end in .parquet or .csv, not {path.name!r}")
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        self._path, self._with_model = path, with_model
        self._partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
        self._waiting: list[Forecasts] = []
        self._rows = 0
        self._parquet: pq.ParquetWriter | None = None
        try:
            self._file = self._partial.open("wb")
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None

    def add(self, forecasts: Forecasts) -> None:
        self._waiting.append(forecasts)
        self._rows += forecasts.kw[..., 0].size
        if self._rows >= _ROWS_AT_ONCE:
            self._flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None) -> None:
        try:
            with self._file:
                if kind is None:
                    self._flush()
                if self._parquet is not None:
                    self._parquet.close()
            if kind is None:
                self._partial.replace(self._path)
        finally:
            self._partial.unlink(missing_ok=True)

    def _flush(self) -> None:
        if not self._waiting:
            return
        frame = to_frame(self._waiting, with_model=self._with_model)
        self._waiting, self._rows = [], 0
        if self._path.suffix.lower() == ".parquet":
            table = pa.Table.from_pandas(frame, preserve_index=False)
            self._parquet = self._parquet or pq.ParquetWriter(self._file, table.schema)
            self._parquet.write_table(table)
        else:
            formula = frame["meter"].str.match(r"[=+\-@]")
            frame["meter"] = frame["meter"].mask(formula, "'" + frame["meter"])
            frame["time"] = np.datetime_as_string(frame["time"].to_numpy("datetime64[s]"), timezone="UTC")
            frame.to_csv(self._file, index=False, header=self._file.tell() == 0, lineterminator="\n")
