"""Do ten times the rows or columns cost about ten times the time? Run: python benchmarks/reading.py

Each kind of simulated file is read at two sizes in one process, and timed by CPU time.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from metercast.agent.past.reading import read_loads

MAX_RATIO = 15


def loads(rows: int, meters: int) -> pd.DataFrame:
    times = pd.date_range("2024-01-01", periods=rows, freq="5min", tz="Europe/Berlin", name="time")
    kwh = np.random.default_rng(0).gamma(2, 0.02, (rows, meters)).round(4)
    return pd.DataFrame(kwh, times, [f"flat-{number}" for number in range(meters)])


def wide(rows: int, path: Path) -> None:
    loads(rows, 60).to_csv(path)


def fleet(rows: int, path: Path) -> None:
    loads(rows, 10_000).to_csv(path)


def long_and_local(rows: int, path: Path) -> None:
    table = loads(rows // 10, 10).tz_localize(None).melt(ignore_index=False, var_name="meter", value_name="kWh")
    table.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", quoting=1)


def counter(rows: int, path: Path) -> None:
    (loads(rows, 1).cumsum() + 5000).round(4).to_csv(path)


def workbook(rows: int, path: Path) -> None:
    with path.open("wb") as stream:
        loads(rows, 3).tz_localize(None).to_excel(stream, engine="openpyxl")


def green_button(rows: int, path: Path) -> None:
    readings = "".join(
        f"<IntervalReading><timePeriod><duration>300</duration><start>{time.timestamp():.0f}</start></timePeriod>"
        f"<value>{kwh * 1000:.0f}</value></IntervalReading>"
        for time, kwh in loads(rows, 1).itertuples()
    )
    unit = "<entry><ReadingType><uom>72</uom></ReadingType></entry>"
    path.write_text(f"<feed>{unit}<entry><IntervalBlock>{readings}</IntervalBlock></entry></feed>")


def nem12(rows: int, path: Path) -> None:
    days = zip(pd.date_range("2015-01-01", periods=rows), loads(rows, 288).to_numpy(), strict=True)
    records = (f"300,{day:%Y%m%d},{','.join(map(str, kwh))},A" for day, kwh in days)
    path.write_text("\n".join(["100,NEM12", "200,NMI1,E1,E1,E1,N1,S1,kWh,5", *records, "900"]))


def capture(rows: int, path: Path) -> None:
    records = (
        {"tst": time.isoformat(), "topic": "metercast/in/flat", "payload": json.dumps({"power_w": kwh * 12_000})}
        for time, kwh in loads(rows, 1).itertuples()
    )
    path.write_text("\n".join(map(json.dumps, records)))


def columns(count: int, path: Path) -> None:
    loads(200, count).to_csv(path)


def registers(rows: int, path: Path) -> None:
    used = loads(rows, 2).set_axis(["Import kWh", "Export kWh"], axis=1)
    used.join((used.cumsum() + 5000).round(4).add_prefix("Meter reading ")).assign(Status="ok").to_csv(path)


def blocks(rows: int, path: Path) -> None:
    days = [day for _, day in loads(rows // 2, 2).resample("D")]
    path.write_text("".join(f"Meter: {name}\n" + day[name].rename("kWh").to_csv() for day in days for name in day))


def side_by_side(count: int, path: Path) -> None:
    table = loads(200, count)
    pd.concat([table[name].reset_index() for name in table], axis=1).to_csv(path, index=False)


def nested(rows: int, path: Path) -> None:
    series = [
        {"meter": name, "values": [{"time": time.isoformat(), "data": {"kwh": kwh}} for time, kwh in column.items()]}
        for name, column in loads(rows // 4, 4).items()
    ]
    path.write_text(json.dumps({"site": {"series": series}}))


CASES: dict[str, tuple[Callable[[int, Path], None], int]] = {
    "wide, 60 meters": (wide, 10_500),
    "wide, 10,000 meters": (fleet, 67),
    "long, quoted, local times, decimal comma": (long_and_local, 50_000),
    "a counter": (counter, 10_500),
    "wide, by columns": (columns, 500),
    "counters beside their differences": (registers, 10_500),
    "a block for each day and meter": (blocks, 20_000),
    "side by side, by tables": (side_by_side, 50),
    "nested JSON": (nested, 10_000),
    "xlsx, 3 meters": (workbook, 5_000),
    "Green Button": (green_button, 10_500),
    "NEM12, a row a day": (nem12, 365),
    "an MQTT capture": (capture, 5_000),
}


def cpu_s(write: Callable[[int, Path], None], rows: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "loads.csv")
        write(rows, path)
        start_s = time.process_time()
        read_loads(path, step_s=3600, timezone="Europe/Berlin", note=lambda _: None)
        return time.process_time() - start_s


def main() -> int:
    cpu_s(counter, 100)  # the first read pays for imports
    ratios = []
    for name, (write, rows) in CASES.items():
        small_s, large_s = cpu_s(write, rows), cpu_s(write, 10 * rows)
        ratios.append(large_s / small_s)
        print(f"{name}: {rows:,} in {small_s:.2f} s, {10 * rows:,} in {large_s:.2f} s, ratio {ratios[-1]:.1f}")
    return int(max(ratios) > MAX_RATIO)


if __name__ == "__main__":
    sys.exit(main())
