"""Simulated devices of every family. Each turns a load into the messages that the real one is documented to send."""

import json
from collections.abc import Callable
from typing import NamedTuple

from metercast.connectors.domain.grid import iso


class Now(NamedTuple):
    time_s: float
    w: float  # negative is export
    in_wh: float
    out_wh: float


class Simulated(NamedTuple):
    device: str
    topic: str
    send: Callable[[Now], dict[str, object]]


def encode(payload):
    return payload if isinstance(payload, str) else json.dumps(payload)


def tasmota_plug(now):
    energy = {"TotalStartTime": "2025-01-01T00:00:00", "Total": now.in_wh / 1e3, "Today": 0.6, "Period": 18}
    return {"tele/plug_7C21AA/SENSOR": {"Time": "1970-01-01T00:10:00", "ENERGY": energy | {"Power": now.w}}}


def tasmota_phases(now):
    energy = {"Total": [now.in_wh / 3e3] * 3, "ExportActive": [now.out_wh / 3e3] * 3, "Power": [now.w / 3] * 3}
    return {"sdm/tele/SENSOR": {"ENERGY": energy | {"ApparentPower": [900] * 3}, "ESP32": {"Temperature": 40}}}


def tasmota_sml(now):
    tariffs = {"Total_in_t1": now.in_wh / 1e3, "Total_in_t2": 0}
    sml = {"Total_in": now.in_wh / 1e3, "Total_out": now.out_wh / 1e3, "Power_curr": now.w, "Power_p1": now.w / 3}
    return {"tele/head/SENSOR": {"MT681": sml | tariffs | {"Meter_id": "0a01", "Volt_p1": 230}}}


def shelly_plug(now):
    return {"shellies/plug-s/relay/0/power": now.w, "shellies/plug-s/relay/0/energy": round(now.in_wh * 60)}


def shelly_3em(now):
    values = {"power": now.w / 3, "total": now.in_wh / 3, "total_returned": now.out_wh / 3, "energy": 7}
    return {f"shellies/em3/emeter/{phase}/{key}": value for phase in range(3) for key, value in values.items()}


def _shelly(prefix, now, components):
    event = {"src": prefix, "method": "NotifyStatus", "params": {"ts": now.time_s} | components}
    return {f"{prefix}/events/rpc": event} | {f"{prefix}/status/{name}": part for name, part in components.items()}


def shelly_2pm(now):
    totals = {"aenergy": {"total": (now.in_wh + now.out_wh) / 2}, "ret_aenergy": {"total": now.out_wh / 2}}
    return _shelly("home/2pm", now, {f"switch:{index}": totals | {"apower": now.w / 2} for index in range(2)})


def shelly_pro_3em(now):
    em = {"total_act_power": now.w} | {f"{phase}_act_power": now.w / 3 for phase in "abc"}
    data = {"total_act": now.in_wh, "total_act_ret": now.out_wh, "a_total_act_energy": now.in_wh / 3}
    return _shelly("pro3em", now, {"em:0": em, "emdata:0": data})


def shelly_pro_em(now):
    data = {"total_act_energy": now.in_wh, "total_act_ret_energy": now.out_wh}
    return _shelly("proem", now, {"em1:0": {"act_power": now.w}, "em1data:0": data, "switch:0": {"output": True}})


def zigbee_plug(now):
    state = {"power": now.w, "energy": round(now.in_wh / 1e3, 2), "power_on_behavior": "off", "linkquality": 96}
    return {"zigbee2mqtt/cellar/dryer": state, "zigbee2mqtt/cellar/dryer/set": {"power": 9}}


def esphome(now):
    states = {"grid_power": now.w, "total_daily_energy": now.in_wh / 1e3, "apparent_power": 5e3, "voltage": 230}
    return {f"garage/sensor/{name}/state": value for name, value in states.items()}


def statestream(now):
    entity = "ha/sensor/house_power"
    return {f"{entity}/state": now.w / 1e3, f"{entity}/unit_of_measurement": '"kW"', "ha/sensor/hall/state": 21}


def _dsmr_fields(now):
    fields = {"delivered_1": now.in_wh, "delivered_2": 2e6, "returned_1": now.out_wh, "returned_2": 9e5}
    fields |= {"currently_delivered": max(now.w, 0), "currently_returned": max(-now.w, 0)}
    return {f"electricity_{key}": f"{value / 1e3:.3f}" for key, value in fields.items()}


def dsmr(now):
    fields = _dsmr_fields(now) | {"extra_device_delivered": now.time_s % 1e4, "phase_power_current_l1": 3}
    return {"dsmr/json": fields | {"timestamp": iso(now.time_s)}} | {f"dsmr/reading/{k}": v for k, v in fields.items()}


def dsmr_raw(now):
    units = {"1.8.1": "kWh", "1.8.2": "kWh", "2.8.1": "kWh", "2.8.2": "kWh", "1.7.0": "kW", "2.7.0": "kW"}
    values = zip(units.items(), _dsmr_fields(now).values(), strict=True)
    return {"p1/raw": "/ISK5\r\n\r\n" + "".join(f"1-0:{code}({v}*{unit})\r\n" for (code, unit), v in values) + "!"}


def emonhub(now):
    values = {"MSG": 7, "Vrms": 230, "P1": now.w, "E1": now.in_wh - now.out_wh, "pulse": 4}
    return {"emon/tx4": values | {"time": now.time_s}} | {f"emon/tx4/{key}": value for key, value in values.items()}


def victron(now):
    paths = {"system/0/Ac/Consumption/L1/Power": now.w, "system/0/Ac/Consumption/L2/Power": None}
    paths |= {"system/0/Ac/Grid/L1/Power": -812.5, "grid/30/Ac/Power": -812.5, "grid/30/Ac/Energy/Forward": 5.0}
    return {f"N/c0ffee123456/{path}": {"value": value} for path, value in paths.items()}


def telegraf(now):
    line = f"meter,id=m7,site=north power_w={now.w},energy_wh={now.in_wh:.0f}i {now.time_s * 1e9:.0f}"
    return {"telegraf/edge/modbus": line, "telegraf/edge/mem": "mem,host=edge total=8000000i,used=5i"}


SIMULATED = {  # by the id that `init` gives
    "plug_7C21AA": Simulated("tasmota", "plug_7C21AA", tasmota_plug),
    "sdm": Simulated("tasmota", "sdm", tasmota_phases),
    "head": Simulated("tasmota", "tele/head/SENSOR", tasmota_sml),
    "plug-s": Simulated("shelly-gen1", "plug-s", shelly_plug),
    "em3": Simulated("shelly-gen1", "shellies/em3", shelly_3em),
    "home-2pm": Simulated("shelly", "home/2pm", shelly_2pm),
    "pro3em": Simulated("shelly", "pro3em", shelly_pro_3em),
    "proem": Simulated("shelly", "proem", shelly_pro_em),
    "cellar-dryer": Simulated("zigbee2mqtt", "cellar/dryer", zigbee_plug),
    "garage": Simulated("esphome", "garage", esphome),
    "house_power": Simulated("statestream", "ha/sensor/house_power", statestream),
    "dsmr": Simulated("dsmr", "dsmr", dsmr),
    "p1": Simulated("dsmr", "p1", dsmr_raw),
    "tx4": Simulated("emonhub", "tx4", emonhub),
    "victron-c0ffee123456": Simulated("victron", "c0ffee123456", victron),
    "m7": Simulated("line-protocol", "telegraf/edge/modbus", telegraf),
}


def moments(start_s, slots_w, step_s=900, every_s=60):
    """The states of a meter whose load is steady within each slot, up to and including the end of the last."""
    in_wh, out_wh = 120_000.0, 30_000.0
    for offset_s in range(0, len(slots_w) * step_s + 1, every_s):
        w = slots_w[min(offset_s // step_s, len(slots_w) - 1)]
        yield Now(start_s + offset_s, w, in_wh, out_wh)
        in_wh, out_wh = in_wh + max(w, 0) * every_s / 3600, out_wh + max(-w, 0) * every_s / 3600
