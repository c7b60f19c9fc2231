"""Every network by name."""

from ...core.names import look_up
from .base import Network
from .boosting import TransformerLstmAdaboost
from .clusters import ClusterEnsemble
from .members import MEMBERS

KINDS = MEMBERS | {"cluster-ensemble": ClusterEnsemble, "transformer-lstm-adaboost": TransformerLstmAdaboost}


def network_kind(name: str) -> type[Network]:
    return look_up(name, KINDS, "network")
