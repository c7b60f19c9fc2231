"""The one place that calls the package chronos-forecasting, which is imported only when a model is loaded."""

import importlib.util
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

NAME = "chronos-2"
TRAINED_LEVELS = (0.01, *(number / 20 for number in range(1, 20)), 0.99)
_BATCH = 8  # series at once, which bounds the memory


class Question(NamedTuple):
    slot: int
    keys: NDArray[np.int64]  # (series,)
    load: NDArray[np.float32]  # (series, past) kW up to `slot`, NaN where unknown; each has some load
    leads: int


class Answer(NamedTuple):
    slot: int
    keys: NDArray[np.int64]
    quantiles: NDArray[np.float32]  # (series, lead, trained level) kW; the first lead follows `slot`


def is_installed() -> bool:
    return importlib.util.find_spec("chronos") is not None


@lru_cache(maxsize=1)
def load(model: str | Path) -> Any:
    """From a folder, or by its name on Hugging Face. Raises `ValueError` with the cause."""
    if isinstance(model, Path) and not model.is_dir():
        raise ValueError(f"cannot load {model}: there is no such folder")
    try:
        from chronos import Chronos2Pipeline

        return Chronos2Pipeline.from_pretrained(str(_on_disk(model) or model), device_map="cpu")
    except Exception as error:
        raise ValueError(f"cannot load {model}: {in_brief(error)}") from error


def _on_disk(model: str | Path) -> Path | None:
    """Given a name, the library asks the hub even for a model that it has, and so may wait, or get other weights."""
    if isinstance(model, Path):
        return model
    from huggingface_hub import try_to_load_from_cache

    weights = try_to_load_from_cache(model, "model.safetensors")
    return Path(weights).parent if isinstance(weights, str) else None


def answer(pipeline: Any, question: Question) -> Answer:
    """Each series is forecast by itself, from its last known load on: a late meter's silence is part of the future."""
    known = ~np.isnan(question.load)
    firsts, gaps = known.argmax(1), known[:, ::-1].argmax(1)
    quantiles = np.empty((len(known), question.leads, len(TRAINED_LEVELS)), np.float32)
    for gap in np.unique(gaps).tolist():
        rows = np.flatnonzero(gaps == gap)
        with warnings.catch_warnings():
            # Past 1,024 slots it feeds on its own forecasts, and says so at every call.
            warnings.filterwarnings("ignore", "We recommend keeping prediction length")
            said, _ = pipeline.predict_quantiles(
                [question.load[row, firsts[row] : known.shape[1] - gap] for row in rows],
                prediction_length=gap + question.leads,
                quantile_levels=list(TRAINED_LEVELS),
                batch_size=_BATCH,
            )
        quantiles[rows] = [np.asarray(series)[0, gap:] for series in said]
    return Answer(question.slot, question.keys, np.sort(quantiles))


def in_brief(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:240]}"
