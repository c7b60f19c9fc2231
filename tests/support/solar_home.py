"""A home with panels as Home Assistant's counters see it, with a simulated battery and car."""

import numpy as np
import pandas as pd

from metercast.models.core.sun import Place

ZONE, SYDNEY = "Australia/Sydney", Place(-33.87, 151.21)


def simulated(starts_s, seed=0):
    """The kW of the home and of its panels."""
    rng, hours = np.random.default_rng(seed), (starts_s / 3600 + 10) % 24
    home = 0.3 + 0.9 * np.exp(-((hours - 19) ** 2) / 4) + rng.gamma(2, 0.05, len(starts_s))
    days = ((starts_s - starts_s[0]) / 86_400 + (hours[0] / 24)).astype(int)
    clearness = rng.uniform(0.3, 1, days[-1] + 1)[days]
    return home, (SYDNEY.clear_sky(starts_s + (starts_s[1] - starts_s[0]) / 2) / 250 * clearness).round(3)


def measured(path, starts_s):
    """A file of a year's half hours, with the kWh of `consumption` and `pv`, repeated by the date and the clock."""
    table = pd.read_csv(path, index_col=0, parse_dates=True)
    table.index = table.index.strftime("%m-%d %H:%M")
    wanted = pd.to_datetime(starts_s, unit="s", utc=True).tz_convert(ZONE).strftime("%m-%d %H:%M")
    kw = 2 * table[~table.index.duplicated()].reindex(wanted).ffill().bfill()
    return kw["consumption"].to_numpy(), kw["pv"].to_numpy()


def counters(starts_s, home, pv):
    """The kW of each."""
    hours = (starts_s / 3600 + 10) % 24
    car = 7.0 * ((starts_s // 86_400 % 3 == 0) & (hours >= 1) & (hours < 3))
    charge, discharge = (pv - home).clip(0, 1) / 2, home.clip(max=0.2) * (hours > 18)
    net = home + car + charge - discharge - pv
    kw = {"grid_import": net.clip(min=0), "grid_export": (-net).clip(min=0), "pv": pv}
    return kw | {"battery_discharge": discharge, "battery_charge": charge, "wallbox": car}
