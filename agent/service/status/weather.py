"""The check of the weather. The agent works without any, so the worst finding is a warning."""

import time

from ....connectors.domain.grid import DAY_S, iso
from ....connectors.domain.ids import DEFAULT_SITE, site_of
from ....connectors.store.reader import Reader
from ...config import Config
from .report import Check

_STALE_S = 6 * 3600
_FORGOTTEN_S = 7 * DAY_S


def check_weather(config: Config, reader: Reader) -> Check:
    now_s = reader.until_s() or time.time()  # by the last closing, so a stopped agent does not make it all stale
    located = config.open_meteo.sites if config.clock == "wall" else {}
    ends_s = reader.weather_ends(now_s - _FORGOTTEN_S)
    if not located and not ends_s:
        return Check("weather", "ok", "there is none, so forecasts go without it (see docs/weather.md)")
    fetched_s = {site: reader.fetched_s(site, location.rounded) for site, location in located.items()}
    stale = {site for site, end_s in ends_s.items() if end_s < now_s - _STALE_S}
    stale |= {site for site, at_s in fetched_s.items() if (at_s or 0) < now_s - _STALE_S}
    problem = reader.fetch_problem() if located else None
    if stale or problem:
        details = [
            {"site": site, "until": _iso(ends_s.get(site))}
            | ({"fetched": _iso(fetched_s[site])} if site in located else {})
            for site in sorted(stale)
        ]
        finding = "; ".join(filter(None, [f"stale or missing for {_sites(len(stale))}" if stale else None, problem]))
        advice = "Check its source. Forecasts go on, but do not foresee changes in the weather."
        return Check("weather", "warning", finding, advice, details)
    in_use = {site_of(row.meter) for row in reader.meters() if not row.derived}
    if in_use and (unused := sorted(located.keys() - in_use - {DEFAULT_SITE})):
        advice = f"A site is the part of an id before its first slash. Ids without one have the site {DEFAULT_SITE!r}."
        details = [{"site": site} for site in unused]
        return Check("weather", "warning", "it is fetched for sites that have no meter", advice, details)
    return Check("weather", "ok", f"known for {_sites(len(ends_s))} until {_iso(min(ends_s.values(), default=None))}")


def _sites(count: int) -> str:
    return "1 site" if count == 1 else f"{count:,} sites"


def _iso(time_s: float | None) -> str | None:
    return iso(time_s) if time_s else None
