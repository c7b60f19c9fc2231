"""The shared network's file, which says in its metadata what it holds."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from .network import INPUTS, SharedNetwork

SHIPPED = Path(__file__).with_name("weights.safetensors")

_KEY = "metercast"  # one key, as several would be written in any order
_VERSION = 1
# Files of the first release have no metadata.
_UNDESCRIBED = {"version": 1, "inputs": INPUTS, "sizes": {"width": 96, "narrow": 64, "context": 128}}


class Weights(NamedTuple):
    network: SharedNetwork
    digest: str


def to_bytes(network: SharedNetwork) -> bytes:
    tensors = network.state_dict()
    shapes = {name: list(tensor.shape) for name, tensor in tensors.items()}
    described = {"version": _VERSION, "inputs": INPUTS, "sizes": network.sizes, "shapes": shapes}
    return save(tensors, {_KEY: json.dumps(described)})


def read(path: Path) -> Weights:
    try:
        with safe_open(path, framework="pt") as file:
            text = (file.metadata() or {}).get(_KEY)
            tensors = {name: file.get_tensor(name) for name in sorted(file.keys())}
        described: dict[str, Any] = json.loads(text) if text else _UNDESCRIBED
        if described["version"] != _VERSION or described["inputs"] != INPUTS:
            raise ValueError(
                f"it has version {described['version']} and reads {described['inputs']}: upgrade metercast"
            )
        if not all(0 < size <= 4096 for size in described["sizes"].values()):
            raise ValueError(f"its sizes are {described['sizes']}")
        network = SharedNetwork(**described["sizes"]).requires_grad_(False)
        network.load_state_dict(tensors)
    except (OSError, SafetensorError, RuntimeError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} does not hold weights from `metercast pretrain`: {error}") from error
    return Weights(network, hashlib.sha256(save(network.state_dict())).hexdigest()[:16])
