"""Named sums of meters, which overlap the groups and each other freely."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Annotated

from pydantic import ConfigDict, Field, field_validator

from ...connectors.domain.ids import DEFAULT_SITE, check_id, groups_of, pattern_of
from .section import MeterId, Section

Shares = dict[str, float]  # by meter


class PortfolioConfig(Section):
    model_config = ConfigDict(allow_inf_nan=False)

    id: str = Field(description="Its name in topics and routes. It has no slash, and is no meter's or site's id.")
    members: tuple[MeterId, ...] | dict[MeterId, Annotated[float, Field(ge=-1e6, le=1e6)]] = Field(
        description="Meters and groups, where `*` stands for any text. A table gives each a share, such as 0.4 or -1."
    )

    @field_validator("id")
    @classmethod
    def _one_level(cls, name: str) -> str:
        if "/" in check_id(name) or "*" in name or name == DEFAULT_SITE:
            raise ValueError(f"{name!r} cannot name a portfolio: use no slash or star, and not {DEFAULT_SITE!r}")
        return name

    @field_validator("members", mode="before")
    @classmethod
    def _list_or_table(cls, members: object) -> object:
        """Checked here, since a union's own errors would speak of both forms at once."""
        if not members or not isinstance(members, list | tuple | dict):
            raise ValueError('write a list such as ["tower/*", "shop"], or shares such as {"tower" = 1, "pv" = -0.5}')
        for name in members:
            if not isinstance(name, str):
                raise ValueError(f"{name!r} is not an id")
            share = members[name] if isinstance(members, dict) else 1
            if isinstance(share, bool) or not isinstance(share, int | float) or not abs(share) <= 1e6:
                raise ValueError(f"the share of {name!r} must be a number from -1e6 to 1e6; put an id in quotes")
            check_id(name)
        return members

    def sites_among(self, sites: Collection[str]) -> set[str]:
        """Those that its members may be in. A site that it names outright need not be among them."""
        found: set[str] = set()
        for name in self.members:
            head, star, _ = name.partition("*")
            if "/" in head:
                found.add(head.partition("/")[0])
            elif star:
                found |= {site for site in sites if site.startswith(head) or (site == DEFAULT_SITE and "/" not in name)}
            else:
                found.add(DEFAULT_SITE if name not in sites and DEFAULT_SITE in sites else name)
        return found


def shares_of(portfolios: Sequence[PortfolioConfig], meters: Collection[str]) -> dict[str, Shares]:
    """Of the portfolios that have members among these meters, and whose id is free.

    A list, and each entry of a table, counts a load once: not again as that of a group, or of a meter behind another.
    """
    below: dict[str, list[str]] = defaultdict(list)
    for meter in meters if portfolios else ():
        for name in (*groups_of(meter), meter):
            below[name].append(meter)

    def outermost(patterns: Iterable[str]) -> list[str]:
        names = (name for one in patterns for name in (filter(pattern_of(one).match, below) if "*" in one else [one]))
        found = {meter for name in names for meter in below.get(name, ())}
        return [meter for meter in found if found.isdisjoint(groups_of(meter))]

    result = {}
    for portfolio in portfolios:
        members, shares = portfolio.members, defaultdict[str, float](float)
        terms = [([one], share) for one, share in members.items()] if isinstance(members, dict) else [([*members], 1.0)]
        for patterns, share in terms:
            for meter in outermost(patterns):
                shares[meter] += share
        if portfolio.id not in below and any(shares.values()):
            result[portfolio.id] = {meter: shares[meter] for meter in sorted(shares) if shares[meter]}
    return result
