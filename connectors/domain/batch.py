"""What one closing gives to the outputs, and the form in which it waits on disk."""

import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import orjson
from numpy.typing import NDArray

from .forecasts import COLUMNS, TOTAL_FIGURES, Forecasts, HeatGain, Totals
from .slots import Closing, SlotLoads

FORMAT_VERSION = 1

# Magic, version, CRC-32 of all that follows, and the length of the compressed JSON header. After the header come the
# arrays, little-endian, in the header's order. They are left uncompressed: floats hardly shrink.
_PREFIX = struct.Struct("<4sHII")
_MAGIC = b"MCB\0"


class UnreadableBatchError(ValueError):
    """The bytes are damaged, or of a newer format."""


@dataclass(frozen=True)
class Batch:
    loads: SlotLoads | None = None
    corrections: Sequence[SlotLoads] = ()  # earlier slots, which replace what was written for them
    forecasts: Forecasts | None = None

    @classmethod
    def of(cls, closing: Closing, forecasts: Forecasts | None) -> Self:
        return cls(closing.loads, (*closing.corrections, *(forecasts.derived if forecasts else ())), forecasts)

    def to_bytes(self) -> bytes:
        ids: dict[str, int] = {}
        arrays: list[NDArray[Any]] = []

        def pack_meters(meters: Sequence[str]) -> list[int]:
            return [ids.setdefault(str(meter), len(ids)) for meter in meters]

        def pack_loads(loads: SlotLoads) -> dict[str, Any]:
            arrays.extend([np.asarray(loads.kw, "<f8"), np.asarray(loads.quality, "u1")])
            return {"start_s": int(loads.start_s), "meters": pack_meters(loads.meters)}

        header: dict[str, Any] = {
            "loads": self.loads and pack_loads(self.loads),
            "corrections": [pack_loads(loads) for loads in self.corrections],
            "forecasts": None,
        }
        if forecasts := self.forecasts:
            arrays.extend(np.asarray(values, "<f4") for values in (forecasts.kw, *forecasts.reasons.values()))
            header["forecasts"] = {
                "start_s": int(forecasts.start_s),
                "step_s": int(forecasts.step_s),
                "model": forecasts.model,
                "meters": pack_meters(forecasts.meters),
                "leads": forecasts.kw.shape[1],
                "reasons": list(forecasts.reasons),
            }
            for gain in forecasts.heat:
                arrays.extend(np.asarray(values, "<f4") for values in gain.columns.values())
                described = [gain.zone, list(gain.columns), gain.occupants_from, list(gain.missing)]
                header["forecasts"].setdefault("heat", []).append(described)
            for key in ("traits", "market"):
                header["forecasts"][key] = list(named := getattr(forecasts, key))
                arrays.extend(np.asarray(values, "<f8") for values in named.values())
            if forecasts.totals:
                header["forecasts"]["windows"] = forecasts.totals.windows
                arrays.append(np.asarray(forecasts.totals.figures, "<f4"))
        text = zlib.compress(orjson.dumps(header | {"ids": list(ids)}), level=1)
        body = b"".join([text, *(array.tobytes() for array in arrays)])
        return _PREFIX.pack(_MAGIC, FORMAT_VERSION, zlib.crc32(body), len(text)) + body

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """The arrays are read-only views of `data`."""
        header, offset = _read_header(data)

        def take(dtype: str, *shape: int) -> NDArray[Any]:
            nonlocal offset
            array = np.frombuffer(data, dtype, int(np.prod(shape)), offset).reshape(shape)
            offset += array.nbytes
            return array

        def unpack_loads(part: dict[str, Any]) -> SlotLoads:
            meters = [header["ids"][index] for index in part["meters"]]
            return SlotLoads(part["start_s"], meters, take("<f8", len(meters)), take("u1", len(meters)))

        def unpack_forecasts(part: dict[str, Any]) -> Forecasts:
            meters = [header["ids"][index] for index in part["meters"]]
            kw = take("<f4", len(meters), part["leads"], len(COLUMNS))
            reasons = {name: take("<f4", len(meters)) for name in part["reasons"]}
            heat = tuple(
                HeatGain(zone, {name: take("<f4", part["leads"]) for name in names}, source, missing)
                for zone, names, source, missing in part.get("heat", ())
            )
            traits = {name: take("<f8", len(meters)) for name in part.get("traits", ())}
            market = {name: take("<f8", len(meters), part["leads"]) for name in part.get("market", ())}
            windows = [(start_s, end_s) for start_s, end_s in part.get("windows", ())]
            totals = Totals(windows, take("<f4", len(meters), len(windows), len(TOTAL_FIGURES)))
            forecasts = Forecasts(part["start_s"], part["step_s"], part["model"], meters, kw, reasons, heat=heat)
            return replace(forecasts, traits=traits, market=market, totals=totals if "windows" in part else None)

        try:
            return cls(
                header["loads"] and unpack_loads(header["loads"]),
                tuple(unpack_loads(part) for part in header["corrections"]),
                header["forecasts"] and unpack_forecasts(header["forecasts"]),
            )
        except (LookupError, TypeError, ValueError) as error:
            raise UnreadableBatchError(f"its header does not describe its content: {error}") from None


def _read_header(data: bytes) -> tuple[dict[str, Any], int]:
    """The header, and where the arrays begin."""
    if len(data) < _PREFIX.size or not data.startswith(_MAGIC):
        raise UnreadableBatchError("it is not a batch")
    _, version, checksum, length = _PREFIX.unpack_from(data)
    if version != FORMAT_VERSION:
        raise UnreadableBatchError(f"it has format {version}, and this metercast reads format {FORMAT_VERSION}")
    body = memoryview(data)[_PREFIX.size :]
    if zlib.crc32(body) != checksum:
        raise UnreadableBatchError("its checksum is wrong")
    try:
        return orjson.loads(zlib.decompress(body[:length])), _PREFIX.size + length
    except (zlib.error, orjson.JSONDecodeError):
        raise UnreadableBatchError("its header is damaged") from None
