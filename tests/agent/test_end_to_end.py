import itertools

import numpy as np
import pandas as pd
from equivalence import live_and_backtest

from metercast.agent.cli.demo.simulator import Building
from metercast.connectors.domain.readings import WEATHER


def test_a_replay_through_mosquitto_leaves_the_backtests_forecasts_in_influxdb(tmp_path, mosquitto, influxdb):
    building, days = Building(seed=1, floors=2, flats_per_floor=2, desks=2), 10
    table = building.table(days)
    names = [*building.meters[:-2], "annex/pump, east", "garage"]
    loads = pd.DataFrame(table.kw, pd.to_datetime(table.starts_s, unit="s", utc=True).rename("time"), names)
    loads.iloc[:30, 1] = np.nan  # a meter that joins late
    loads.iloc[50:57, 2] = np.nan  # one that drops out for a while
    loads.iloc[100:103] = np.nan  # the whole site away
    loads.iloc[-4:, 3] = np.nan  # silent at the end
    loads.iloc[-12:, [0, 1, 4]] = np.nan  # as most are by then
    loads["garage"] -= 0.05  # export
    loads.to_csv(tmp_path / "loads.csv")
    times_s, values = zip(*itertools.islice(building.weather(), (days + 2) * 24), strict=True)
    weather = pd.DataFrame(values, pd.to_datetime(times_s, unit="s", utc=True).rename("time"), WEATHER)
    weather.drop(weather.index[200:204]).to_csv(tmp_path / "weather.csv")

    hours = loads.index
    events = [
        (names[0], "ignore", hours[60], hours[64], hours[40]),
        (names[2], "ignore", hours[120], hours[125], hours[131]),
        ("garage", "away", hours[150], hours[180], hours[149]),
        (names[1], "closed", hours[192], hours[216], hours[170]),
    ]
    pd.DataFrame(events, columns=["meter", "kind", "start", "end", "declared"]).to_csv(tmp_path / "e.csv", index=False)
    inputs = {"garage:plan": loads["garage"].round(2), "available": hours - pd.Timedelta("3h")}
    pd.DataFrame(inputs).to_csv(tmp_path / "i.csv")

    flags = ["--events", tmp_path / "e.csv", "--inputs", tmp_path / "i.csv"]
    settings = {"timezone": "Europe/Berlin", "horizon": "6h"}
    live, expected = live_and_backtest(
        tmp_path / "loads.csv", tmp_path / "weather.csv", settings, tmp_path, mosquitto, influxdb, flags=flags
    )

    pd.testing.assert_frame_equal(live, expected, check_exact=True)
    assert influxdb.query("SELECT input_plan FROM load_model WHERE input_plan != 0")
    issues = live.xs(1, level="lead").groupby("meter").size()
    assert issues[names].tolist() == [240, 210, 240, 240, 240, 240]
    assert live.index.get_level_values("time").max() == table.starts_s[-1] + 6 * 3600
    stored = pd.DataFrame(influxdb.query("SELECT * FROM load WHERE quality = 'measured'"))
    stored_kw = stored.pivot(index="time", columns="meter", values="kw").reindex(table.starts_s)[names]
    np.testing.assert_allclose(stored_kw, loads, rtol=1e-12)
