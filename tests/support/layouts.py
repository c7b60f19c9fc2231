"""A known load, written as an export in a random combination of registers, extras, names and layouts."""

import json
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

ZONE = "Europe/Berlin"
WORDS = [
    ("Import", "Export"),
    ("Netzbezug", "Einspeisung"),
    ("levering", "teruglevering"),
    ("Soutirage", "Injection"),
    ("EnergyDelivered", "EnergyReturned"),
    ("fwd", "rev"),
    ("Energia prelevata", "Energia immessa"),
]
REGISTERS = ("one", "two ways", "net too", "tariffs", "numbered tariffs", "phases", "one way at a time")
FORMS = ("intervals", "counters", "both", "two resolutions", "daily", "factor", "sparse")
LAYOUTS = ("wide", "long", "blocks", "titled blocks", "side by side", "nested", "nested lists")
OTHERS = {"Gas (m3)": 0.1, "WaterUsage": 9, "Außentemperatur": 12, "Voltage": 230, "Cost": 0.2}


class Export(NamedTuple):
    text: str
    kwh: float
    first: str  # the start of the first slot that is known
    estimated: bool
    recipe: tuple


def registers_of(rng, kind, times, step):
    """The kWh of each interval by the register's name, and the net load."""
    drawn, fed = WORDS[rng.integers(len(WORDS))]
    hours = np.array([time.hour for time in times])
    use = (rng.gamma(2, 0.3, len(times)) + 0.1) * step / 60
    sunny = (hours > 9) & (hours < 15) & (kind in ("two ways", "net too", "one way at a time"))
    net = np.where(sunny, -use, use).round(3)
    import_, export, day = net.clip(0), (-net).clip(0), (hours >= 7) & (hours < 22)
    shares = np.outer(net, [0.2, 0.3]).round(3)
    return {
        "one": {drawn: net},
        "two ways": {drawn: import_, fed: export},
        "net too": {drawn: import_, "Net": net, fed: export},
        "tariffs": {f"{drawn} T1": net * day, f"{drawn} T2": net * ~day, f"{fed} T1": export},
        "numbered tariffs": {"Electricity 1": net * day, "Electricity 2": net * ~day},
        "phases": {f"{drawn} L1": shares[:, 0], f"{drawn} L2": shares[:, 1], f"{drawn} L3": net - shares.sum(1)},
        "one way at a time": {drawn: np.where(sunny, np.nan, net), fed: np.where(sunny, -net, np.nan)},
    }[kind], net


def export_of(seed, rows=None):
    """Of two or three days, unless it is cut short after some rows."""
    rng = np.random.default_rng(seed)
    kind, form, layout = (str(rng.choice(choices)) for choices in (REGISTERS, FORMS, LAYOUTS))
    if kind in ("net too", "one way at a time") and form in ("counters", "both", "daily", "sparse"):
        form = "intervals"
    if form == "daily" and kind != "phases":
        kind = "one"
    if form == "factor" and layout not in ("wide", "long"):
        layout = "wide"
    step = 15 if form == "two resolutions" else int(rng.choice([15, 30, 60]))
    start, per_day = datetime(2026, int(rng.choice([1, 6, 11])), 14, tzinfo=ZoneInfo(ZONE)), 1440 // step
    times = [start + timedelta(minutes=step * n) for n in range(per_day * int(rng.integers(2, 4)))]
    registers, net = registers_of(rng, kind, times, step)
    unit, scale = [("kWh", 1), ("Wh", 1000)][rng.integers(2)]
    is_counted = form in ("counters", "both", "daily")
    ends = is_counted or (form != "sparse" and bool(rng.integers(2)))
    stamps = [time + timedelta(minutes=step * ends) for time in times]
    stamps = [start, *stamps] if is_counted else stamps

    columns = {}
    for name, kwh in registers.items():
        if form in ("counters", "both"):
            columns[f"Zählerstand {name}"] = 4000 + np.append(0, kwh.cumsum())
        if form == "daily":
            columns[name] = np.append(0, kwh.reshape(-1, per_day).cumsum(1))
        elif form == "both":
            columns[name] = np.append(np.nan, kwh)
        elif form == "sparse":
            columns[name] = np.column_stack([kwh, np.full((len(kwh), 2), np.nan)]).ravel()
        elif form != "counters":
            columns[name] = kwh / (40 if form == "factor" else 1)
    if form == "two resolutions":
        name, kwh = next(iter(registers.items()))
        columns[f"{name} hourly"] = np.full(len(kwh), np.nan)
        columns[f"{name} hourly"][3 * ends :: 4] = np.nansum(kwh.reshape(-1, 4), 1)
    if form == "sparse":
        stamps = [time + timedelta(minutes=step * third // 3) for time in stamps for third in range(3)]
    spell = ["{} ({})", "{} [{}]", "{}_{}"][rng.integers(3)].format
    columns = {spell(name, unit): values * scale for name, values in columns.items()}
    for name in rng.choice(list(OTHERS), rng.integers(3), replace=False):
        columns[str(name)] = OTHERS[name] * rng.uniform(0.97, 1.03, len(stamps))
    status = ["Geschätzt" if n in (30, 31, 32, 33, 34, 35) else "Gemessen" for n in range(len(stamps))]
    status = status if layout in ("wide", "long", "blocks", "nested") and rng.integers(2) else None
    factor = 40 if form == "factor" else None
    text = written(rng, layout, stamps[:rows], columns, status, factor)
    first = start.astimezone(ZoneInfo("UTC")).strftime("%Y-%m-%dT%H:%M:%SZ")
    return Export(text, float(net.sum()), first, bool(status), (kind, form, layout, step, ends))


def written(rng, layout, stamps, columns, status, factor):
    is_json = layout.startswith("nested")
    separator, pattern = (",", "%Y-%m-%d %H:%M") if is_json or rng.integers(2) else (";", "%d.%m.%Y %H:%M")
    times, rows = [stamp.strftime(pattern) for stamp in stamps], range(len(stamps))
    marks = {"Status": status, "Factor": factor and [str(factor)] * len(stamps)}
    marks = {name: cells for name, cells in marks.items() if cells}

    def number(value):
        return None if np.isnan(value) else round(float(value), 7)

    def cell(name, row):
        text = "" if np.isnan(columns[name][row]) else f"{columns[name][row]:.7f}".rstrip("0").rstrip(".")
        return text.replace(".", ",") if separator == ";" else text

    def table(names, rows):
        body = ([times[n], *(cell(name, n) for name in names), *(own[n] for own in marks.values())] for n in rows)
        return [["Time", *names, *marks], *body]

    if layout == "nested":
        records = [
            {"time": times[n], "data": {name: number(own[n]) for name, own in columns.items()}}
            | {name: own[n] for name, own in marks.items()}
            for n in rows
        ]
        return json.dumps({"answer": {"count": len(records), "readings": records}})
    if layout == "nested lists":
        lists = {name: [[times[n], number(own[n])] for n in rows] for name, own in columns.items()}
        return json.dumps({"series": [{"register": name, "points": points} for name, points in lists.items()]})
    if layout == "wide":
        lines = table(columns, rows)
    elif layout == "long":
        lines = [["Meter", "Time", "Register", "Value", *marks]]
        lines += [
            ["DE0001", times[n], name, cell(name, n), *(own[n] for own in marks.values())]
            for name in columns
            for n in rows
            if cell(name, n)
        ]
    elif layout == "side by side":
        pieces = zip(*(table([name], rows) for name in columns), strict=True)
        lines = [[cell for piece in line for cell in (*piece, "")] for line in pieces]
    else:
        lines = [["Usage report"], []]
        for day in dict.fromkeys(stamp.date() for stamp in stamps):
            for name in columns:
                block = table([name], [n for n in rows if stamps[n].date() == day])
                if layout == "titled blocks":
                    block[:1] = [[f"Register: {name}"], ["Time", "Value"]]
                lines += [[f"Data for {day}"], *block, []]
    return "".join(separator.join(line) + "\n" for line in lines)
