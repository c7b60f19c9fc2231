"""Generated inputs from which each fuzzer starts."""

import json
import struct
import tempfile
import zlib
from pathlib import Path

import numpy as np
from batches import make_forecasts, make_loads
from devices import SIMULATED, encode, moments
from file_cases import hourly
from layouts import export_of
from metered import TEN

from metercast.connectors.domain.batch import Batch
from metercast.connectors.domain.grid import iso
from metercast.connectors.store.checkpoints import Checkpoints

METERS = """
[[meters]]
id = "unnamed"
device = "emonhub"
topic = "17"
[[meters]]
id = "bare"
max_kw = 50
channels = [{ topic = "bare/w", kind = "power", unit = "W" }, { topic = "bare/up", kind = "availability" }]
[[meters]]
id = "json"
channels = [{ topic = "json", kind = "counter", unit = "Wh", field = "a.b[0]", time_field = "t" }]
[[meters]]
id = "line"
channels = [{ topic = "line", kind = "power", unit = "kW", field = "m.p", format = "line" }]
"""


def _conversations():
    """Lists of topics and payloads."""
    times = list(moments(TEN, [600, -900], every_s=600))
    for device in SIMULATED.values():
        yield [pair for now in times for pair in device.send(now).items()][:24]
    yield [("bare/w", text) for text in ("600", "nan", "1e3", '"7.5"', "[1,2]", "unavailable")] + [("bare/up", "off")]
    yield [("json", {"t": iso(now.time_s), "a": {"b": [now.in_wh]}}) for now in times]
    yield [("json", {"t": stamp, "a": {"b": [1]}}) for stamp in ("2026-03-02 11:01:00", TEN * 1000, "260302110200W")]
    yield [("line", f'm,id=a\\ b p={now.w},s="x",n=3i {now.time_s}000000000') for now in times]
    yield [("metercast/weather/s", [{"ts": TEN + 3600 * n, "temperature": n, "solar": None} for n in range(2)])]
    for key in ("power_w", "total_kwh", "energy_kwh"):
        yield [("metercast/in/a/b", {"ts": TEN + 300 * n, key: n % 5, "seconds": 300, "co2": 5}) for n in range(1, 9)]


def _lines(pairs):
    return "\n".join(f"j{topic}\t" + encode(payload).replace("\n", "\v") for topic, payload in pairs)


def payloads():
    yield from map(_lines, _conversations())
    for values in ("{},238.52,600,40,0", "{},600,40,640,239.1", "19.{},0,55,2.9"):
        yield "".join(f"aemonhub/rx/17/values\t{values.format(n)}\n" for n in range(6))
    totals_kwh = (5.1, 5.2, 5.3, 5.4, 5.4, 5.4, 5.7, -5.8, -5.9, 9.9, 10.0)
    yield "".join(f'jmetercast/in/m\t{{"total_kwh":{kwh},"power_w":1200}}\n' for kwh in totals_kwh)


def discovery():
    yield from payloads()
    device = {"dev": {"ids": ["a1"], "name": "Pump"}, "~": "hp", "avty": [{"t": "~/up", "pl_avail": "online"}]}
    templates = (
        "{{ (value_json.e | float * -0.001) | round(3) }}",
        "{% if value_json.p is defined %} {{ value_json['p'][0] }} {% endif %}",
        "{{ value_json.get('p') | default(0) / 60 if value_json.p is not none else 0 }}",
    )
    for template, (name, unit) in zip(templates, (("Energy", "kWh"), ("Power L1", "W"), ("Export", "Wh")), strict=True):
        sensor = {"name": name, "unit_of_meas": unit, "stat_t": "~/state", "val_tpl": template}
        state = ("hp/state", {"e": 5, "p": [7]})
        yield _lines([("homeassistant/sensor/hp/e/config", sensor | device), state])
        yield _lines([state, ("homeassistant/device/hp/config", device | {"cmps": {"e": sensor | {"p": "sensor"}}})])
    config = {"ft": "%prefix%/%topic%/", "t": "plug", "mac": "A0B1C2"}
    sensors = {"sn": {"ENERGY": {"Power": 5, "Total": 1}}}
    yield _lines([("tasmota/discovery/A0/config", config), ("tasmota/discovery/A0/sensors", sensors)])


def tables():
    yield "\n".join(hourly("time,a (kW),b [Wh]", "1.5,200", "2,", "-1e-1,NaN", "3,4"))
    yield "\n".join(hourly("Zeit;Zählerstand kWh", "1.000,5", "1.001,5", "1.003,0", separator=";")).encode("cp1252")
    yield "\n".join(hourly("time\timport kWh\texport kWh", "1\t0", "0\t2", "1\t1", separator="\t")).encode("utf-16")
    yield "Account,7\n\nDate,Start Time,End Time,Usage,Units\n" + "".join(
        f'3/14/2026,{hour}:00 PM,{hour}:59 PM,"1,200.5",kWh\n' for hour in range(1, 5)
    )
    yield "date," + ",".join(f"{hour:02}:00" for hour in range(24)) + "\n14.03.2026" + ",1" * 24 + "\n15.03.2026,2"
    yield "meter,timestamp,power_w\n" + "".join(f"m{n % 2},{TEN + n // 2 * 900},{n}\n" for n in range(8))
    yield "entity_id,state,last_changed\n" + "".join(f"sensor.power,{n},{iso(TEN + n * 700)}\n" for n in range(6))
    yield "year,month,day,hour,kWh\n" + "".join(f"2026,10,25,{hour},1\n" for hour in (1, 2, 2, 3))
    yield json.dumps({"data": [{"start": iso(TEN + n * 1800), "kwh": n} for n in range(4)]})
    day = {
        "resolution": "PT1H",
        "period": {"start": iso(TEN)},
        "points": [{"position": n, "kwh": n} for n in (1, 2, 3)],
    }
    yield json.dumps({"unit": "Wh", "meters": [{"id": 7, "days": [day]}], "export": {iso(TEN): 1, iso(TEN + 3600): 2}})
    yield "Date: 14.03.2026\ntime;kWh\n10:00;1\n11:00;2\n12:00;1\nDate: 15.03.2026\ntime;kWh\n10:00;3\n11:00;2\n"
    yield f"id,type,unit,{iso(TEN)},{iso(TEN + 900)},{iso(TEN + 1800)},{iso(TEN + 2700)}\ns.a,grid_return,kWh,1,,2,1\n"
    for seed in range(60):
        yield export_of(seed, rows=8).text
    for form in ("14 Mar 2026 0{}:00", "2026-03-29T0{}:00:00+01:00", "202603140{}00", "46095.{}", "14/03/26 {}:00 CET"):
        yield "time,kW\n" + "".join(f"{form.format(n)},{n} kW\n" for n in range(1, 5))


def nem12():
    for minutes, unit in ((30, "Wh"), (15, "KWH")):
        lines = ["100,NEM12,202603160000,A,B"]
        for register in ("E1", "B1"):
            lines += [f"200,NMI1,E1B1,{register},{register},N1,S1,{unit},{minutes},"]
            lines += [f"300,2026031{day},{'5,' * (1440 // minutes)}{flag},,,," for day, flag in ((4, "A"), (5, "V"))]
            lines += ["400,1,2,S14,,", f"400,3,{1440 // minutes},A,,", "500,O,S1,20260315,"]
        yield "\n".join([*lines, "900"])


def green_button():
    rows = "".join(
        f"<IntervalReading><ReadingQuality><quality>{8 * n}</quality></ReadingQuality><timePeriod><duration>900"
        f"</duration><start>{TEN + 900 * n}</start></timePeriod><value>50</value></IntervalReading>"
        for n in range(2)
    )
    entries = [
        f'<entry><link rel="self" href="ReadingType/{flow}"/><content><ReadingType><flowDirection>{flow}'
        "</flowDirection><accumulationBehaviour>4</accumulationBehaviour><intervalLength>900</intervalLength>"
        "<powerOfTenMultiplier>-1</powerOfTenMultiplier><uom>72</uom></ReadingType></content></entry>"
        f'<entry><link rel="self" href="UsagePoint/7/MeterReading/{flow}"/><link rel="related" '
        f'href="ReadingType/{flow}"/><content><MeterReading/></content></entry><entry><link rel="self" '
        f'href="UsagePoint/7/MeterReading/{flow}/IntervalBlock/1"/><content><IntervalBlock>{rows}</IntervalBlock>'
        "</content></entry>"
        for flow in (1, 19)
    ]
    for count in (1, 2):
        yield f'<?xml version="1.0"?>\n<feed xmlns="http://www.w3.org/2005/Atom">{"".join(entries[:count])}</feed>'


def captures():
    for number, pairs in enumerate(_conversations()):
        stamp = (iso, float, lambda time_s: iso(time_s) + "+0000")[number % 3]
        records = [
            {"tst": stamp(TEN + 200 * n), "topic": topic, "retain": 0, "payload": encode(payload)}
            for n, (topic, payload) in enumerate(pairs[:8])
        ]
        yield "\n".join(map(json.dumps, records)) if number % 5 else json.dumps(records)


def stored():
    yield f'cstep = "15m"\nhorizon = "2h"\ntimezone = "Europe/Berlin"\ngrace = 60\nmodel = "auto"\n{METERS}'
    yield 'c[mqtt]\nurl = "mqtts://u:p@[::1]:1/x"\n[influxdb]\nurl = "http://127.0.0.1:1"\nbucket = "e"'
    yield 'cstate_dir = "~/s"\n[web]\nlisten = "127.0.0.1:1"\n[retention]\nslots = "9d"\n[limits]\nmeters = 5'
    yield 'c[[meters]]\nid = "a/+"\ndevice = "tasmota"\ntopic = "+"'
    loads = make_loads(["a", "b"], [1, 2])
    batch = Batch(loads, [loads], make_forecasts(["a"], 1, lag=2)).to_bytes()
    end = 14 + struct.unpack_from("<I", batch, 10)[0]
    yield b"b" + batch
    yield b"b" + zlib.decompress(batch[14:end]) + b"\n" + batch[end:]
    readings = [["m", "power_w", "power", TEN + 400.5 * n, value, 0.0, True] for n, value in enumerate((1.5, None, 2))]
    yield "j" + json.dumps([[["s", TEN, [1, None, 2, 3]]], readings, TEN, [7], None])
    with tempfile.TemporaryDirectory() as folder:
        checkpoints = Checkpoints(Path(folder))
        checkpoints.save(1, {"a": np.ones((2, 2), np.float32)}, {"b": 1})
        yield b"k" + checkpoints.newest_first()[0].path.read_bytes()
