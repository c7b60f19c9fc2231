"""From the config to what the models are told."""

from typing import TYPE_CHECKING

from ...connectors.domain.errors import InputError
from ...models.core.spec import Spec, choose_device
from ...models.registry import NETWORKS
from ..config.forecasting import Forecasting

if TYPE_CHECKING:
    from ...models.lab.training.trained import Trained


def networks_of(settings: Forecasting) -> list[str]:
    """The trainable networks that forecast under these settings."""
    names = settings.auto.experts if settings.model == "auto" else (settings.model,)
    return [name for name in names if name in NETWORKS]


def spec_of(settings: Forecasting, *, with_trained: bool = True) -> Spec:
    try:
        return Spec(
            step_s=settings.step_s,
            leads=settings.leads,
            device=choose_device(settings.device),
            theta=settings.clsaf.theta,
            unroll=settings.clsaf.unroll,
            experts=settings.auto.experts,
            shared_weights=settings.shared.weights,
            network=settings.network.changes,
            zones=tuple(zone.zone for zone in settings.zones),
            online=settings.network.online,
            trained=_read_trained(settings) if with_trained and settings.network.trained else {},
        )
    except ValueError as error:
        raise InputError(str(error)) from error


def _read_trained(settings: Forecasting) -> dict[str, "Trained"]:
    from ...models.lab.training.trained import read_trained

    found: dict[str, Trained] = {}
    for folder in settings.network.trained:
        trained = read_trained(folder)
        if found.setdefault(trained.model, trained) is not trained:
            raise ValueError(f"network.trained: {folder} is the second folder with a model {trained.model}")
    return found
