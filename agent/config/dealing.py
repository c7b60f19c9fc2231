"""Which shard has which site."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ...connectors.domain.errors import InputError
from ...connectors.domain.ids import DEFAULT_SITE
from .portfolios import PortfolioConfig

MAX_SHARDS = 1024


@dataclass(frozen=True)
class Shard:
    index: int  # from 0
    count: int
    deal: Mapping[str, int]  # the index of each site's shard, and of each portfolio's

    def __str__(self) -> str:
        return f"{self.index}/{self.count}"

    @property
    def sites(self) -> list[str]:
        return [site for site, index in self.deal.items() if index == self.index]

    def home(self, name: str) -> str:
        """The site of a meter or group. The id `tower` is the site's own meter or sum, so it stays with the rest."""
        first, slash, _ = name.partition("/")
        return first if slash or first in self.deal else DEFAULT_SITE

    def has(self, name: str) -> bool:
        return self.deal.get(self.home(name)) == self.index

    def shares(self, name: str) -> bool:
        """Of weather and sensors, every shard also needs those that stand in for all."""
        return name in (DEFAULT_SITE, "") or self.has(name)


def bundles_of(sites: Sequence[str], portfolios: Sequence[PortfolioConfig]) -> list[list[str]]:
    """What cannot be split: each site, or the sites that share portfolios and then these. In the order of the sites."""
    bundles = [[site] for site in sites]
    for portfolio in portfolios:
        own = portfolio.sites_among(sites)
        if joined := [bundle for bundle in bundles if own.intersection(bundle)]:
            joined[0] += [*(name for bundle in joined[1:] for name in bundle), portfolio.id]
            bundles = [bundle for bundle in bundles if bundle not in joined[1:]]
    return bundles


def dealt(sites: Sequence[str], count: int, portfolios: Sequence[PortfolioConfig] = ()) -> list[Shard]:
    """Like cards, so that a site which is added at the end moves no other."""
    deal = {name: place % count for place, bundle in enumerate(bundles_of(sites, portfolios)) for name in bundle}
    return [Shard(index, count, deal) for index in range(count)]


def parse_shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*([0-9]{1,6})\s*/\s*([0-9]{1,6})\s*", text)
    if not match or not 0 < int(match[2]) <= MAX_SHARDS:
        raise InputError(f"--shard {text!r}: write it like 3/8, with at most {MAX_SHARDS} shards")
    index, count = int(match[1]), int(match[2])
    if index >= count:
        raise InputError(f"--shard {text}: shards are numbered from 0, so the last is {count - 1}/{count}")
    return index, count
