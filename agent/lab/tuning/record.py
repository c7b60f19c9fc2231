"""What a search keeps on disk: the best model in its folder, and beside that a line of JSON for each trial."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path

from filelock import FileLock, Timeout
from pydantic import BaseModel, TypeAdapter

from ....connectors.domain.errors import InputError, writing_to
from ....models.core.recipe import Recipe
from ....models.lab.training.trained import Trained, read_trained
from ..training.saving import check_folder
from .trials import Trial

FORMAT = 1
_MOST_BYTES = 2**26
_TRIAL, _RECIPE = TypeAdapter(Trial), TypeAdapter(Recipe)


class _Version(BaseModel):
    format: int


class _Header(_Version):
    fingerprint: dict[str, str]


def record_path(folder: Path) -> Path:
    target = folder.resolve()
    return target.with_name(f"{target.name}.trials.jsonl")


class Record:
    def __init__(self, folder: Path, fingerprint: Mapping[str, str]) -> None:
        self.folder, self.path = folder, record_path(folder)
        self._header = _Header(format=FORMAT, fingerprint=dict(fingerprint))
        self._sound_bytes = 0  # what lies beyond was torn by a crash

    @contextmanager
    def locked(self) -> Iterator[None]:
        check_folder(self.folder)
        lock = FileLock(self.path.with_name(f".{self.path.name}.lock"), timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"another search is writing {self.folder}: let it end, or name another --out") from None
        except OSError as error:
            raise InputError(f"cannot write {self.path}: {error.strerror}") from None
        try:
            yield
        finally:
            lock.release()

    def read(self) -> list[Trial]:
        try:
            with self.path.open("rb") as file:
                content = file.read(_MOST_BYTES + 1)
        except FileNotFoundError:
            return []
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
        if len(content) > _MOST_BYTES:
            raise self._refusal(f"is larger than {_MOST_BYTES // 2**20} MB")
        *lines, torn = content.removeprefix(b"\xef\xbb\xbf").split(b"\n")
        if not lines and not self._header.model_dump_json().encode().startswith(torn):
            raise self._refusal("is no record of this search")
        trials = []
        for number, line in enumerate(lines, start=1):
            try:
                if number == 1:
                    self._check(line)
                elif line.strip():
                    trials.append(_parsed(line))
            except InputError:
                raise
            except (ValueError, TypeError, KeyError, RecursionError):
                raise self._refusal(f"is damaged in line {number}, or is no record of a search") from None
        self._sound_bytes = len(content) - len(torn) if lines else 0
        return trials

    def add(self, trial: Trial) -> None:
        header = "" if self._sound_bytes else self._header.model_dump_json() + "\n"
        text = f"{header}{json.dumps(as_json(trial))}\n".encode()
        with writing_to(self.path), self.path.open("ab") as file:
            file.truncate(self._sound_bytes)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        self._sound_bytes += len(text)

    def saved(self, recipe: Recipe, error: float) -> Trained | None:
        """The model in the folder, if it is that of this trial."""
        try:
            trained = read_trained(self.folder)
        except ValueError:
            return None
        return trained if (trained.recipe, trained.error) == (recipe, error) else None

    def _check(self, line: bytes) -> None:
        if (version := _Version.model_validate_json(line).format) != FORMAT:
            raise self._refusal(f"has format {version}, and this release reads format {FORMAT}")
        theirs = _Header.model_validate_json(line).fingerprint
        if changed := [key for key, value in self._header.fingerprint.items() if theirs.get(key) != value]:
            raise self._refusal(f"records a search that differs from this one in its {', '.join(changed)}")

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self.path} {cause}: name another --out, or delete that file to start again")


def as_json(trial: Trial) -> dict[str, object]:
    return asdict(trial) | {"error": None if trial.failure else trial.error, "seconds": round(trial.seconds, 2)}


def _parsed(line: bytes) -> Trial:
    said = json.loads(line)
    trial = _TRIAL.validate_python(said | {"error": math.inf} if said["error"] is None else said)
    recipe = asdict(_RECIPE.validate_python(trial.settings))
    return replace(trial, settings={key: recipe[key] for key in trial.settings})
