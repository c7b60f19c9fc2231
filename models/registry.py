"""Every model by name. A model's module is imported only when it is asked for."""

import difflib
import importlib
from typing import TYPE_CHECKING, Any

from .base import Model
from .spec import Spec

if TYPE_CHECKING:
    from .networks.base import Network

NETWORKS = {
    "lstm": "networks.recurrent.Lstm",
    "bilstm": "networks.recurrent.BiLstm",
    "lstm-attention": "networks.recurrent.LstmAttention",
    "bilstm-attention": "networks.recurrent.BiLstmAttention",
    "cnn-lstm": "networks.recurrent.CnnLstm",
    "cnn-bilstm": "networks.recurrent.CnnBiLstm",
    "seq-convlstm": "networks.peephole.SeqConvLstm",
    "seq-convbilstm": "networks.peephole.SeqConvBiLstm",
    "encoder-decoder": "networks.recurrent.EncoderDecoder",
    "cluster-ensemble": "networks.clusters.ClusterEnsemble",
    "plug-lstm": "networks.plug.PlugLstm",
    "cnn-lstm-attention": "networks.excitation.CnnLstmAttention",
    "transformer-lstm-adaboost": "networks.boosting.TransformerLstmAdaboost",
}
MODELS = {
    "auto": "auto.Auto",
    "persistence": "persistence.Persistence",
    "profile": "profile.Profile",
    "convlstm": "clsaf.ConvLstm",
    "clsaf": "clsaf.Clsaf",
    "shared": "shared.model.Shared",
    "shared-frozen": "shared.model.FrozenShared",
    "river-snarimax": "peers.RiverSnarimax",
    "river-holt-winters": "peers.RiverHoltWinters",
    "sw-arima": "sliding.arima.SlidingArima",
    "sw-ets": "sliding.ets.SlidingEts",
    "sw-svr": "sliding.svr.SlidingSvr",
    "weibull": "behaviour.weibull.Weibull",
    "gmm": "behaviour.mixture.GaussianMixture",
    **NETWORKS,
}


def build(name: str, spec: Spec) -> Model:
    if name in NETWORKS:
        from .training.model import Windowed

        return Windowed(name, spec)
    model: Model = _look_up(name, MODELS, "model")(spec)
    return model


def network_kind(name: str) -> type["Network"]:
    kind: type[Network] = _look_up(name, NETWORKS, "network")
    return kind


def _look_up(name: str, table: dict[str, str], noun: str) -> Any:
    if name not in table:
        nearest = difflib.get_close_matches(name.lower(), table, n=1)
        hint = f"did you mean {nearest[0]!r}? " if nearest else ""
        raise ValueError(f"unknown {noun} {name!r}: {hint}The {noun}s are {', '.join(table)}")
    module, _, attribute = table[name].rpartition(".")
    return getattr(importlib.import_module(f".{module}", __package__), attribute)
