"""The sensors that Home Assistant gets, however they reach it."""

from typing import Any, NamedTuple

from ..domain.forecasts import COLUMNS
from ..domain.grid import Grid, iso
from ..domain.totals import bodies_of, with_totals
from ..store.alerts import alerts_of
from ..store.reader import Forecast, Reader
from . import planners

_OF_LOADS = ("limit", "unusual_load", "base_load")


class Sensor(NamedTuple):
    name: str
    device_class: str | None
    unit: str | None
    suffix: str  # of its entity's id
    has_list: bool = False  # a long one among its attributes, which the recorder should not keep

    @property
    def traits(self) -> dict[str, str]:
        """There is no `state_class`, so a forecast is never counted as consumption."""
        traits = {"device_class": self.device_class, "unit_of_measurement": self.unit}
        return {key: value for key, value in traits.items() if value}


SENSORS = {
    "power": Sensor("Load forecast", "power", "W", "power"),
    "energy": Sensor("Energy forecast", "energy", "kWh", "energy", has_list=True),
    "curve": Sensor("Forecast curve", "power", "W", "curve", has_list=True),
    "energy_today": Sensor("Energy for the rest of today", "energy", "kWh", "energy_rest_of_today"),
    "peak_today": Sensor("Peak for the rest of today", "power", "W", "peak_rest_of_today"),
    "peak_time_today": Sensor("Time of the peak for the rest of today", "timestamp", None, "peak_time_rest_of_today"),
    "energy_tomorrow": Sensor("Energy tomorrow", "energy", "kWh", "energy_tomorrow"),
    "peak_tomorrow": Sensor("Peak tomorrow", "power", "W", "peak_tomorrow"),
    "peak_time_tomorrow": Sensor("Time of the peak tomorrow", "timestamp", None, "peak_time_tomorrow"),
    "gain": Sensor("Gain over the naive forecast", None, "%", "gain"),
    "issued": Sensor("Forecast issued", "timestamp", None, "issued"),  # shown as an age
    "pv_today": Sensor("Solar forecast today", "energy", "kWh", "pv_today", has_list=True),
    "pv_tomorrow": Sensor("Solar forecast tomorrow", "energy", "kWh", "pv_tomorrow", has_list=True),
}


def is_pv(forecast: Forecast | None) -> bool:
    return bool(forecast and forecast.reasons.get("pv"))


def span_s(forecast: Forecast | None) -> int:
    return len(forecast.kw) * forecast.step_s if forecast else 0


def states_of(reader: Reader, meter: str, forecast: Forecast | None, has_pv: bool) -> dict[str, dict[str, Any]]:
    """The state and the attributes of each of the meter's sensors."""
    states: dict[str, dict[str, Any]] = {
        kind: {"state": None, "attributes": {}} for kind in SENSORS if has_pv or not kind.startswith("pv_")
    }
    if forecast is None:
        return states
    issued = iso(forecast.issued_s)
    period = {"issued": issued, "until": iso(forecast.issued_s + span_s(forecast))}
    watts = {f"{name}_w": round(1000 * kw, 1) for name, kw in zip(COLUMNS, forecast.kw[0].tolist(), strict=True)}
    states["issued"]["state"] = issued
    states["power"] = {"state": watts.pop("mean_w"), "attributes": {"start": issued, **watts, **period}}
    states["energy"] = {
        "state": round(float(forecast.kw[:, 0].sum()) * forecast.step_s / 3600, 3),
        "attributes": {"results": planners.cumulative_kwh(reader, meter, forecast), **period},
    }
    states["curve"] = {
        "state": round(1000 * forecast.kw[:, 0].mean()),
        "attributes": planners.curve(planners.as_production(forecast)) | period,
    }
    if (naive_kw := forecast.reasons.get("rmse_persistence")) and (own_kw := forecast.reasons.get("rmse")) is not None:
        errors = {"error_w": round(1000 * own_kw, 1), "naive_error_w": round(1000 * naive_kw, 1)}
        states["gain"] = {"state": round(100 * (1 - own_kw / naive_kw), 1), "attributes": errors}
    days = planners.solar_days(reader, meter, forecast) if has_pv else []
    for name, day in zip(("today", "tomorrow"), days, strict=False):
        if planners.ends_its_day(day):
            states[f"pv_{name}"] = {"state": planners.kwh_of(day), "attributes": {"detailedForecast": day, **period}}
    return states | _days(Grid(forecast.step_s, reader.timezone() or "UTC"), meter, forecast)


def _days(grid: Grid, meter: str, forecast: Forecast) -> dict[str, dict[str, Any]]:
    """Those that the horizon reaches whole."""
    (body,) = bodies_of(with_totals(forecast.as_fleet(meter), grid))
    states = {}
    for day, window in zip(("today", "tomorrow"), body["windows"], strict=False):
        kwh = {f"{name}_kwh": round(value, 3) for name, value in window.pop("energy_kwh").items()}
        watts = {f"{name}_w": round(1000 * kw, 1) for name, kw in window.pop("peak_kw").items()}
        period = {"start": window["start"], "end": window["end"]}
        states[f"energy_{day}"] = {"state": kwh.pop("mean_kwh"), "attributes": kwh | period}
        peak = watts.pop("mean_w")
        states[f"peak_{day}"] = {"state": peak, "attributes": watts | window | {"limit_kw": body["limit_kw"]}}
        states[f"peak_time_{day}"] = {"state": window["peak_time"], "attributes": {}}
    return states


def faults_of(reader: Reader) -> list[str]:
    """What keeps forecasts from being right. Alerts on what a load does are no fault of theirs."""
    alerts = (alert for alert in alerts_of(reader.sql) if alert.kind not in _OF_LOADS)
    return [f"{alert.meter}: {alert.text}" if alert.meter else alert.text for alert in alerts]
