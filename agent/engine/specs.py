"""From the config to what the models are told."""

from collections.abc import Callable
from functools import lru_cache

from ...connectors.domain.cities import city_of
from ...connectors.domain.errors import InputError
from ...models.core.spec import Spec, choose_device
from ...models.core.sun import Place
from ...models.registry import NETWORKS, read_networks
from ...models.solar.sunlight import Known
from ..config.forecasting import Forecasting


def experts_of(settings: Forecasting) -> tuple[str, ...]:
    return settings.auto.blended if settings.model == "auto" else (settings.model,)


def networks_of(settings: Forecasting) -> list[str]:
    """The trainable networks that forecast under these settings."""
    return [name for name in experts_of(settings) if name in NETWORKS]


def known_by(settings: Forecasting) -> Callable[[str], Known]:
    city = city_of(settings.timezone)

    @lru_cache(100_000)
    def known_of(meter: str) -> Known:
        place = settings.place_of(meter)
        return Known(settings.kind_of(meter), place or (city and Place(city.latitude, city.longitude)), bool(place))

    return known_of


def spec_of(settings: Forecasting, *, with_trained: bool = True) -> Spec:
    try:
        return Spec(
            step_s=settings.step_s,
            phase_s=settings.grid.phase_s,
            folder=settings.folder,
            leads=settings.leads,
            device=choose_device(settings.device),
            theta=settings.clsaf.theta,
            unroll=settings.clsaf.unroll,
            experts=settings.auto.blended,
            shared_weights=settings.shared.weights,
            chronos_model=settings.chronos.where,
            chronos_series=settings.chronos.max_series,
            network=settings.network.changes,
            zones=tuple(zone.zone for zone in settings.zones),
            online=settings.network.online,
            trained=read_networks(settings.network.trained if with_trained else ()),
        )
    except ValueError as error:
        raise InputError(str(error)) from error
