"""The shared network's file, which says in its metadata what it holds and which inputs it reads."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from .inputs import INPUTS
from .network import SharedNetwork, Sizes

SHIPPED = Path(__file__).with_name("weights.safetensors")

_KEY = "metercast"  # one key, as several would be written in any order
_VERSION = 2
# Files of the first release have no metadata. They read the first names of each kind, which have so many columns.
_FIRST_WIDTHS = {
    "loads": (5, 1, 4, 1, 1, 1, 2, 1, 1),
    "shifts": (1, 3, 2, 1, 3, 1, 1),
    "lead": (1, 1, 1, 1, 1, 1),
    "calendar": (4, 5, 1, 4, 1),
    "context": (6, 6, 3, 3, 4, 5, 10, 5, 2, 1, 3, 2, 5, 5, 1, 3, 1, 3, 3, 3, 1, 4),
}
_UNDESCRIBED = {
    "version": _VERSION,
    "inputs": {kind: dict(zip(INPUTS[kind], widths, strict=False)) for kind, widths in _FIRST_WIDTHS.items()},
    "sizes": dict.fromkeys(Sizes._fields, 0) | {"context": 128, "width": 96, "narrow": 64, "leanings": 1},
}


class Weights(NamedTuple):
    network: SharedNetwork
    digest: str


def to_bytes(network: SharedNetwork) -> bytes:
    tensors = network.state_dict()
    shapes = {name: list(tensor.shape) for name, tensor in tensors.items()}
    described = {"version": _VERSION, "inputs": network.inputs, "sizes": network.sizes._asdict(), "shapes": shapes}
    return save(tensors, {_KEY: json.dumps(described)})


def read(path: Path) -> Weights:
    try:
        with safe_open(path, framework="pt") as file:
            text = (file.metadata() or {}).get(_KEY)
            tensors = {name: file.get_tensor(name) for name in sorted(file.keys())}
        described: dict[str, Any] = json.loads(text) if text else _UNDESCRIBED
        if described["version"] != _VERSION:
            raise ValueError(f"it has version {described['version']}: upgrade metercast")
        inputs, sizes = described["inputs"], Sizes(**described["sizes"])
        if unknown := [name for kind in inputs for name in inputs[kind] if name not in INPUTS.get(kind, ())]:
            raise ValueError(f"it reads the input {unknown[0]!r}: upgrade metercast")
        if not all(0 <= size <= 4096 for size in (*sizes, *(sum(widths.values()) for widths in inputs.values()))):
            raise ValueError(f"its sizes are {described['sizes']}")
        network = SharedNetwork(inputs, sizes).requires_grad_(False).eval()
        network.load_state_dict(tensors)
    except (OSError, SafetensorError, RuntimeError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} does not hold weights from `metercast pretrain`: {error}") from error
    return Weights(network, hashlib.sha256(save(network.state_dict())).hexdigest()[:16])
