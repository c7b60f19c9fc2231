"""Home Assistant Core on loopback, with a home in it. Run by Home Assistant's own Python, with FOLDER as argument.

FOLDER/home.json gives `port`, `broker` (a port or null), `start_s` and the half hours' `kw` of each counter. The first
start fills the recorder with their past, and from then on the counters run. The token is written to FOLDER/token.
"""

import asyncio
import json
import sys
import time
from datetime import UTC, datetime, timedelta
from itertools import accumulate
from pathlib import Path

import aiohttp
from homeassistant import bootstrap, runner
from homeassistant.components import calendar, recorder, weather
from homeassistant.components.energy.data import async_get_manager
from homeassistant.components.recorder.db_schema import Statistics, StatisticsShortTerm
from homeassistant.components.recorder.models import StatisticMeanType
from homeassistant.helpers import aiohttp_client, entity_registry
from homeassistant.helpers.event import async_track_time_interval

FOLDER = Path(sys.argv[1])
HOME = json.loads((FOLDER / "home.json").read_text())
TOTALS = {name: [0, *accumulate(kw / 2 for kw in series)] for name, series in HOME["kw"].items()}
UNITS = {name: ("Wh", 1000) if name == "grid_export" else ("kWh", 1) for name in TOTALS}
CONFIGURATION = f"""
homeassistant: {{time_zone: Australia/Sydney, latitude: -33.87, longitude: 151.21, country: AU}}
http: {{server_host: 127.0.0.1, server_port: {HOME["port"]}}}
recorder: {{commit_interval: 1}}
""" + "".join(f"{name}:\n" for name in ("api", "config", "energy", "input_boolean", "sensor", "weather", "calendar"))


def total(name, time_s):
    index, share = divmod((time_s - HOME["start_s"]) / 1800, 1)
    return (TOTALS[name][int(index)] + share * HOME["kw"][name][int(index)] / 2) * UNITS[name][1]


def moment(time_s):
    return datetime.fromtimestamp(time_s, UTC)


class Sky(weather.WeatherEntity):
    _attr_name, _attr_condition = "Home", "cloudy"
    _attr_supported_features = weather.WeatherEntityFeature.FORECAST_HOURLY
    _attr_native_temperature, _attr_native_temperature_unit, _attr_cloud_coverage = 21, "°C", 40
    _attr_native_wind_speed, _attr_native_wind_speed_unit = 18, "km/h"

    async def async_forecast_hourly(self):
        hours = (moment(time.time() // 3600 * 3600 + 3600 * hour) for hour in range(1, 49))
        return [{"datetime": at.isoformat(), "native_temperature": 20, "cloud_coverage": 40} for at in hours]


class Absences(calendar.CalendarEntity):
    _attr_name, event = "metercast", None

    async def async_get_events(self, hass, start_date, end_date):
        day = moment(HOME["start_s"]).date() + timedelta(days=380)
        return [calendar.CalendarEvent(day, day + timedelta(days=3), "Skiing")]


def fill_recorder(hass, now_s):
    for name, (unit, _) in UNITS.items():
        meta = {"statistic_id": f"sensor.{name}", "source": "recorder", "name": None, "has_sum": True}
        meta |= {"mean_type": StatisticMeanType.NONE, "unit_class": "energy", "unit_of_measurement": unit}
        for table, period_s, from_s in (
            (Statistics, 3600, HOME["start_s"]),
            (StatisticsShortTerm, 300, int(now_s - 10 * 86_400) // 300 * 300),
        ):
            ends_s = range(from_s + period_s, int(now_s) + 1, period_s)
            rows = [{"start": moment(s - period_s), "state": total(name, s), "sum": total(name, s)} for s in ends_s]
            recorder.get_instance(hass).async_import_statistics(meta, rows, table)


async def set_up_once(hass):
    fill_recorder(hass, time.time())
    await recorder.get_instance(hass).async_block_till_done()
    grid = {"type": "grid", "cost_adjustment_day": 0, "flow_to": [{"stat_energy_to": "sensor.grid_export"}]}
    grid["flow_from"] = [{"stat_energy_from": "sensor.grid_import", "entity_energy_price": "sensor.price"}]
    grid["flow_from"][0] |= {"stat_cost": "sensor.cost", "number_energy_price": None}
    grid["flow_to"][0] |= {"stat_compensation": "sensor.compensation"}
    battery = {"stat_energy_from": "sensor.battery_discharge", "stat_energy_to": "sensor.battery_charge"}
    sources = [grid, {"type": "solar", "stat_energy_from": "sensor.pv"}, {"type": "battery", **battery}]
    preferences = {"energy_sources": sources, "device_consumption": [{"stat_consumption": "sensor.wallbox"}]}
    await (await async_get_manager(hass)).async_update(preferences)
    user = await hass.auth.async_create_system_user("tests", group_ids=["system-admin"])
    refresh = await hass.auth.async_create_refresh_token(user, access_token_expiration=timedelta(days=9))
    await hass.async_add_executor_job((FOLDER / "token").write_text, hass.auth.async_create_access_token(refresh))


async def main(is_first):
    hass = await bootstrap.async_setup_hass(runner.RuntimeConfig(config_dir=str(FOLDER), skip_pip=True))
    await hass.data[weather.DATA_COMPONENT].async_add_entities([Sky()])
    await hass.data[calendar.DATA_COMPONENT].async_add_entities([Absences()])
    registry = entity_registry.async_get(hass)

    async def count(_=None):
        now_s = time.time()
        for name, (unit, _) in UNITS.items():
            entity = registry.async_get_or_create("sensor", "simulated", name, suggested_object_id=name).entity_id
            traits = {"unit_of_measurement": unit, "device_class": "energy", "state_class": "total_increasing"}
            hass.states.async_set(entity, f"{total(name, now_s):.4f}", traits)
        hours = (now_s // 3600 * 3600 + 3600 * hour for hour in range(24))
        prices = [{"start": moment(s), "end": moment(s + 3600), "value": 0.2 + s // 3600 % 24 / 100} for s in hours]
        hass.states.async_set("sensor.price", str(prices[0]["value"]), {"raw_today": prices})

    async def begin():
        while not hass.is_running:
            await asyncio.sleep(0.1)
        if is_first:
            await set_up_once(hass)

    await count()
    async_track_time_interval(hass, count, timedelta(seconds=2))
    beginning = asyncio.create_task(begin())
    await hass.async_run()
    await beginning


class Resolver(aiohttp.ThreadedResolver):
    """In place of the one that joins an mDNS group."""

    real_close = aiohttp.ThreadedResolver.close


if __name__ == "__main__":
    (FOLDER / "configuration.yaml").write_text(CONFIGURATION)
    entries = FOLDER / ".storage/core.config_entries"
    if HOME["broker"] and not entries.exists():
        entry = {"entry_id": "1", "domain": "mqtt", "title": "broker", "version": 1, "source": "user"}
        entry["data"] = {"broker": "127.0.0.1", "port": HOME["broker"]}
        entries.parent.mkdir(exist_ok=True)
        entries.write_text(json.dumps({"version": 1, "key": entries.name, "data": {"entries": [entry]}}))
    bootstrap.DEFAULT_INTEGRATIONS.clear()
    bootstrap.CRITICAL_INTEGRATIONS.clear()
    bootstrap.BASE_PLATFORMS = set()
    aiohttp_client._async_make_resolver = lambda _: Resolver()
    asyncio.run(main(not (FOLDER / "token").exists()))
