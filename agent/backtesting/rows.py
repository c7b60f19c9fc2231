"""Forecasts as the rows of a table, and the files that `--out` and its like name."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ...connectors.domain.errors import InputError, writing_to
from ...connectors.domain.forecasts import COLUMNS, Forecasts
from ...connectors.domain.ids import as_text

_ROWS_AT_ONCE = 500_000

ToFrame = Callable[[Sequence[Forecasts]], pd.DataFrame]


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


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write to a temporary name, so that a failure leaves an earlier file as it was."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with writing_to(path):
        file = partial.open("wb")
    try:
        with file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def table_file(flag: str, path: Path, frame_of: ToFrame | None = None) -> Iterator["_Pieces"]:
    """With `frame_of` it takes forecasts as they come, and without it a finished frame."""
    if path.suffix.lower() not in (".parquet", ".csv"):
        raise InputError(f"{flag} must end in .parquet or .csv, not {path.name!r}")
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    with replacing(path) as file, closing(_Pieces(file, path.suffix.lower() == ".parquet", frame_of)) as pieces:
        yield pieces
        pieces.flush()


class _Pieces:
    """Writes forecasts as they come, so that few are in memory."""

    def __init__(self, file: BinaryIO, is_parquet: bool, frame_of: ToFrame | None) -> None:
        self._file, self._is_parquet, self._frame_of = file, is_parquet, frame_of
        self._waiting: list[Forecasts] = []
        self._rows = 0
        self._parquet: pq.ParquetWriter | None = None

    def add(self, forecasts: Forecasts) -> None:
        self._waiting.append(forecasts)
        self._rows += forecasts.kw[..., 0].size
        if self._rows >= _ROWS_AT_ONCE:
            self.flush()

    def close(self) -> None:
        if self._parquet is not None:
            self._parquet.close()

    def flush(self) -> None:
        if self._waiting and self._frame_of:
            self.write(self._frame_of(self._waiting))
            self._waiting, self._rows = [], 0

    def write(self, frame: pd.DataFrame) -> None:
        if self._is_parquet:
            table = pa.Table.from_pandas(frame, preserve_index=False)
            self._parquet = self._parquet or pq.ParquetWriter(self._file, table.schema)
            self._parquet.write_table(table)
        else:
            frame = frame.assign(meter=frame["meter"].map({meter: as_text(meter) for meter in frame["meter"].unique()}))
            for name in frame.select_dtypes("datetimetz"):
                frame[name] = np.datetime_as_string(frame[name].to_numpy("datetime64[s]"), timezone="UTC")
            frame.to_csv(self._file, index=False, header=self._file.tell() == 0, lineterminator="\n")
