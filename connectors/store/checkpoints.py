"""Checkpoints: the agent's memory as one safetensors file, which is either whole or known to be damaged."""

import itertools
import json
import os
import re
import secrets
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from ..domain.errors import InputError
from .database import StorageError

FORMAT = 2  # 1 had no parts
_KEPT = 2
_JSON = "__json__"  # an array of bytes, as the file's header has a size limit
_NAME = re.compile(r"(\d+)-(\d+)\.safetensors")

Arrays = dict[str, NDArray[Any]]


class Damaged(Exception):
    """The file is not what was written."""


class Checkpoint(NamedTuple):
    number: int
    seq: int  # the last journal entry that it includes
    path: Path

    def load(self) -> tuple[Arrays, dict[str, Any]]:
        return read(self.path)


class Checkpoints:
    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir / "checkpoints"
        self._unfinished = self._folder / "unfinished"

    def newest_first(self) -> list[Checkpoint]:
        matches = ((_NAME.fullmatch(path.name), path) for path in self._folder.glob("*.safetensors"))
        return sorted(
            (Checkpoint(int(match[1]), int(match[2]), path) for match, path in matches if match), reverse=True
        )

    def files(self) -> list[Path]:
        """Those that a start may use: the checkpoints, and a draft, which the database may have committed to."""
        return [*(checkpoint.path for checkpoint in self.newest_first()), *sorted(self._unfinished.glob("*-*"))]

    def save(self, seq: int, arrays: Mapping[str, NDArray[Any]], meta: Mapping[str, Any]) -> None:
        self.adopt(self.draft(seq, arrays, meta))

    def draft(self, seq: int, arrays: Mapping[str, NDArray[Any]], meta: Mapping[str, Any]) -> str:
        """Write a checkpoint without putting it to use, and return its name. The next draft removes it."""
        draft = self._unfinished / f"{secrets.token_hex(8)}-{seq}"
        with self._writing():
            # The library writes through a temporary file of its own, which a kill would leave behind for ever.
            self._unfinished.mkdir(parents=True, exist_ok=True)
            for leftover in self._unfinished.iterdir():
                leftover.unlink()
            write(draft, arrays, meta)
            for path in (self._unfinished, self._folder):
                sync(path)
        return draft.name

    def has_draft(self, name: str) -> bool:
        return (self._unfinished / name).exists()

    def adopt(self, draft: str) -> None:
        earlier = self.newest_first()
        number, seq = earlier[0].number + 1 if earlier else 1, draft.partition("-")[2]
        with self._writing():
            (self._unfinished / draft).replace(self._folder / f"{number:06}-{seq}.safetensors")
            self._unfinished.rmdir()
            sync(self._folder)
            for checkpoint in earlier[_KEPT - 1 :]:
                checkpoint.path.unlink()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (OSError, SafetensorError) as error:
            raise StorageError(f"cannot write a checkpoint in {self._folder}: {error}") from error

    def set_aside(self, checkpoint: Checkpoint, label: str) -> Path:
        """Take it out of use. Only a `superseded` one, which holds nothing unreadable, replaces the one before it."""
        names = (f"{label}{f'-{number}' if number > 1 else ''}.safetensors" for number in itertools.count(1))
        name = next(name for name in names if label == "superseded" or not (self._folder / name).exists())
        try:
            return checkpoint.path.replace(self._folder / name)
        except OSError as error:
            raise StorageError(f"cannot rename {checkpoint.path}: {error}") from error


def read(path: Path) -> tuple[Arrays, dict[str, Any]]:
    try:
        with safe_open(path, framework="numpy") as file:
            header = file.metadata() or {}
            version = int(header["format"])
            names = file.keys() if version <= FORMAT else []
            arrays = {name: file.get_tensor(name) for name in names}
    except (SafetensorError, OSError, ValueError, KeyError, TypeError) as error:
        raise Damaged(str(error)) from error
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, but this metercast reads up to {FORMAT}: upgrade it")
    if header.get("crc32") != _checksum(arrays):
        raise Damaged("its checksum does not match")
    return arrays, json.loads(arrays.pop(_JSON).tobytes())


def write(path: Path, arrays: Mapping[str, NDArray[Any]], meta: Mapping[str, Any]) -> None:
    content = {name: np.require(array, requirements="C") for name, array in arrays.items()}
    content[_JSON] = np.frombuffer(json.dumps(meta, separators=(",", ":")).encode(), np.uint8)
    save_file(content, path, metadata={"format": str(FORMAT), "crc32": _checksum(content)})
    sync(path)


def _checksum(arrays: Mapping[str, NDArray[Any]]) -> str:
    crc = 0
    for name, array in sorted(arrays.items()):
        crc = zlib.crc32(f"{name} {array.dtype.name} {array.shape}".encode(), crc)
        crc = zlib.crc32(array.reshape(-1).view(np.uint8).data, crc)
    return f"{crc:08x}"


def sync(path: Path) -> None:
    if path.is_dir() and os.name != "posix":
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
