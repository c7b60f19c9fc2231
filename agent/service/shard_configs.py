"""From the config of all sites to that of each shard."""

from ...connectors.domain.errors import InputError, listed
from ...connectors.domain.ids import DEFAULT_SITE
from ..config import Config
from ..config.connections import WebConfig
from ..config.dealing import Shard, bundles_of, dealt
from ..config.meters import PLACEHOLDER, MeterConfig
from .folders import folder_of, found_in, make_folder


def shards_of(config: Config, count: int) -> list[Shard]:
    """It refuses a config that cannot be split in so many."""
    if not config.sites:
        raise InputError(
            'shards need the list of all sites in the config, as sites = ["tower", "campus"]. '
            f"A site is the part of an id before its first slash, and ids without one have the site {DEFAULT_SITE!r}"
        )
    if count > len(config.sites):
        raise InputError(f"{count} shards need at least as many sites, and the config lists {len(config.sites)}")
    if config.home:
        raise InputError("shards cannot read from Home Assistant: take out home_assistant.url, or run one agent")
    if config.mqtt.embedded:
        raise InputError("shards need a broker of its own, such as Mosquitto: turn mqtt.embedded off")
    used = {site for portfolio in config.portfolios for site in portfolio.sites_among(config.sites)}
    if unlisted := sorted(used - {*config.sites}):
        raise InputError(f"sites: add {listed(unlisted)}, which the config's portfolios use")
    if count > (most := len(bundles_of(config.sites, config.portfolios))):
        raise InputError(f"sites that share a portfolio go to one shard, which leaves work for {most}, not {count}")
    shards = dealt(config.sites, count, config.portfolios)
    home, deal = shards[0].home, shards[0].deal
    fixed = [*(meter.id for meter in config.meters if _has_one_site(meter)), *(zone.id for zone in config.zones)]
    if unlisted := [home(name) for name in fixed if home(name) not in deal]:
        raise InputError(f"sites: add {listed(unlisted)}, which the config's meters or zones use")
    for zone in config.zones:
        if len({home(name) for name in (zone.id, *zone.ac, *zone.lights, *zone.plugs)}) > 1:
            raise InputError(f"with shards, the meters of the zone {zone.id!r} must all be in its site")
    return shards


def check_count(config: Config, count: int) -> None:
    if config.shards not in (None, count):
        raise InputError(f"the config says shards = {config.shards}, and not {count}")


def config_of(config: Config, shard: Shard, *, own_port: bool = False) -> Config:
    """Shards that share a machine cannot share a port, so each takes one after `web.listen`, unless `own_port`."""
    located = {site: place for site, place in config.open_meteo.sites.items() if shard.shares(site)}
    changes = {
        "state_dir": folder_of(config.state_dir, shard.index, shard.count),
        "meters": tuple(meter for meter in config.meters if not _has_one_site(meter) or shard.has(meter.id)),
        "zones": tuple(zone for zone in config.zones if shard.has(zone.id)),
        "portfolios": tuple(one for one in config.portfolios if shard.deal.get(one.id) == shard.index),
        "open_meteo": config.open_meteo.model_copy(update={"sites": located}),
        "web": config.web if own_port else _later_port(config.web, 1 + shard.index),
    }
    return config.model_copy(update=changes).as_shard(shard)


def shard_count(config: Config) -> int:
    """That of the state, or else of the config."""
    return max((count for _, count in found_in(config.state_dir)), default=config.shards or 1)


def local_configs(config: Config) -> list[Config]:
    """One for each shard whose state is on this machine, or for all if none has any. Without shards, the config."""
    if (count := shard_count(config)) == 1:
        return [config]
    found = found_in(config.state_dir)
    shards = [shard for shard in shards_of(config, count) if not found or (shard.index, count) in found]
    return [config_of(config, shard) for shard in shards]


def make_shards(config: Config) -> list[Config]:
    """`local_configs`, with a folder for each shard, so that none of them later looks as if it were elsewhere."""
    configs = local_configs(config)
    for one in configs:
        if one.shard:
            make_folder(one)
    return configs


def config_for(config: Config, name: str) -> Config:
    """That of the shard which has this meter or group."""
    for one in local_configs(config):
        if one.shard is None or one.shard.has(name):
            return one
    raise InputError(f"no shard in {config.state_dir} has the site of {name!r}")


def _has_one_site(meter: MeterConfig) -> bool:
    return not PLACEHOLDER.search(meter.id.partition("/")[0])


def _later_port(web: WebConfig, offset: int) -> WebConfig:
    host, _, port = web.listen.rpartition(":")
    if int(port) + offset > 65_535:
        raise InputError("web.listen: the shards take the ports after it, so choose a lower one")
    listen = f"{host}:{int(port) and int(port) + offset}"
    return WebConfig.model_construct(web.model_fields_set, **dict(web) | {"listen": listen})
