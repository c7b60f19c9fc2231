"""Every model by name. A model's module is imported only when it is asked for."""

import importlib

from .core.contract import Model
from .core.names import look_up
from .core.spec import Spec

NETWORKS = (
    *("lstm", "bilstm", "lstm-attention", "bilstm-attention", "cnn-lstm", "cnn-bilstm", "seq-convlstm"),
    *("seq-convbilstm", "encoder-decoder", "cluster-ensemble", "plug-lstm", "cnn-lstm-attention"),
    "transformer-lstm-adaboost",
)
MODELS = {
    "auto": "fleet.auto.Auto",
    "persistence": "experts.persistence.Persistence",
    "profile": "experts.profile.Profile",
    "convlstm": "experts.clsaf.ConvLstm",
    "clsaf": "experts.clsaf.Clsaf",
    "shared": "experts.pretrained.model.Shared",
    "shared-frozen": "experts.pretrained.model.FrozenShared",
    "river-snarimax": "lab.peers.RiverSnarimax",
    "river-holt-winters": "lab.peers.RiverHoltWinters",
    "sw-arima": "lab.sliding.arima.SlidingArima",
    "sw-ets": "lab.sliding.ets.SlidingEts",
    "sw-svr": "lab.sliding.svr.SlidingSvr",
    "weibull": "lab.behaviour.weibull.Weibull",
    "gmm": "lab.behaviour.mixture.GaussianMixture",
    **dict.fromkeys(NETWORKS, "lab.training.model.Windowed"),
}


def build(name: str, spec: Spec) -> Model:
    module, _, attribute = look_up(name, MODELS, "model").rpartition(".")
    kind = getattr(importlib.import_module(f".{module}", __package__), attribute)
    model: Model = kind(name, spec) if name in NETWORKS else kind(spec)
    return model
