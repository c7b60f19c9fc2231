"""Is every file read or refused within 1.5 GB and 20 s? Run: python benchmarks/file_limits.py [WORD...]

Each file is built in a temporary folder and given to a real process, whose peak memory and CPU time are measured.
The files are the worst that are known: far beyond a limit, or just within one. Words pick cases by name. Needs Linux.
"""

import gzip
import os
import resource
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

MAX_MB, MAX_CPU_S = 1500, 20
Write = Callable[[Path], None]


def times(count: int, minutes: int = 5) -> Iterable[datetime]:
    return (datetime.fromisoformat("2006-01-01") + timedelta(minutes=minutes * row) for row in range(count))


def text(path: Path, head: str, lines: Iterable[str], foot: str = "") -> None:
    with path.open("w") as stream:
        stream.write(head)
        stream.writelines(lines)
        stream.write(foot)


def packed_json(path: Path) -> None:
    path.write_bytes(gzip.compress(b'{"t":1767225600,"v":1}\n' * 1_000_000) * 21)


def stray_cell(path: Path) -> None:
    import openpyxl

    book = openpyxl.Workbook()
    for row in [("time", "kWh"), *((time, 1.5) for time in times(24, 60))]:
        book.active.append(row)
    book.active["AZ1048576"] = "x"
    book.save(path)


def mistyped_year(path: Path) -> None:
    hours = [datetime.fromisoformat("2026-01-01") + timedelta(hours=row) for row in range(400)]
    hours[200] = hours[200].replace(year=1996)
    text(path, "time,kWh\n", (f"{hour},1.5\n" for hour in hours))


def table(rows: int, meters: int, path: Path, cell: str = "0.25", minutes: int = 5) -> None:
    head = "time" + "".join(f",flat-{number}" for number in range(meters)) + "\n"
    text(path, head, (f"{time}{f',{cell}' * meters}\n" for time in times(rows, minutes)))


def long_table(path: Path) -> None:
    rows = (f'"{time}","f-{n}","0.25","kWh"\n' for time in times(29_999) for n in range(100))
    text(path, "time,meter,value,unit\n", rows)


def counter(path: Path) -> None:
    text(path, "time,kWh\n", (f"{time},{5000 + row / 8}\n" for row, time in enumerate(times(999_000))))


def json_lines(path: Path) -> None:
    text(path, "", (f'{{"time":"{time}","kWh":0.25}}\n' for time in times(999_000)))


def json_keys(path: Path) -> None:
    text(path, "", (f'{{"time":"{time}","m{row}":1}}\n' for row, time in enumerate(times(40_000))))


def capture(path: Path) -> None:
    rest = '"topic":"metercast/in/flat","payload":{"power_w":500}'
    text(path, "", (f'{{"tst":"{time}",{rest}}}\n' for time in times(499_000)))


def green_button(path: Path) -> None:
    reading = (
        "<IntervalReading><timePeriod><duration>300</duration><start>{}</start></timePeriod>"
        "<value>25</value></IntervalReading>"
    )
    head = "<feed><entry><ReadingType><uom>72</uom></ReadingType></entry><entry><IntervalBlock>"
    rows = (reading.format(1_500_000_000 + 300 * row) for row in range(399_000))
    text(path, head, rows, "</IntervalBlock></entry></feed>")


def nem12(path: Path) -> None:
    days = "".join(f"300,{day:%Y%m%d}{',0.25' * 48},A\n" for day in times(970, 1440))
    text(path, "100,NEM12\n", (f"200,NMI{n},E1,E1,E1,N1,S1,kWh,30\n{days}" for n in range(100)), "900\n")


def workbook(path: Path) -> None:
    stray_cell(small := path.with_name("small"))
    rows = "".join(
        f'<row r="{n}"><c r="A{n}" s="1"><v>{40_000 + n / 288}</v></c><c r="B{n}"><v>0.25</v></c></row>'
        for n in range(1, 499_000)
    )
    with zipfile.ZipFile(small) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            is_sheet = name.endswith("sheet1.xml")
            target.writestr(
                name, f"<worksheet><sheetData>{rows}</sheetData></worksheet>" if is_sheet else source.read(name)
            )


def parquet(rows: int, meters: int, remark: str, path: Path) -> None:
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    columns = {f"flat-{number}": np.full(rows, 0.25) for number in range(meters)}
    remarks = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), [remark])
    stamps = np.datetime64("2006-01-01", "s") + 300 * np.arange(rows)
    pq.write_table(pa.table({"time": stamps, "remark": remarks, **columns}), path, store_schema=False)


CASES: dict[str, tuple[str, Write]] = {
    "named: gzipped JSON lines, 21 million rows": ("read", packed_json),
    "named: 24-row workbook with a cell at AZ1048576": ("read", stray_cell),
    "named: 400 hours with one in 1996": ("backtest", mistyped_year),
    "100 million empty lines": ("read", lambda path: text(path, "time,kWh\n", ["\n" * 100_000_000])),
    "JSON with a new key in each of 40,000 rows": ("read", json_keys),
    "Parquet that repeats 10 kB a million times": ("read", partial(parquet, 1_000_000, 1, "x" * 10_000)),
    "CSV, 20,000 rows of 998 meters": ("read", partial(table, 20_000, 998)),
    "CSV, 2 million times of 9 meters": ("read", partial(table, 1_999_000, 9)),
    "CSV, quoted, 3 million rows": ("read", long_table),
    "CSV, 999,000 readings of a counter": ("read", counter),
    "JSON lines, 999,000 rows": ("read", json_lines),
    "capture, 499,000 messages": ("read", capture),
    "Green Button, 399,000 readings": ("read", green_button),
    "NEM12, 4.9 million values": ("read", nem12),
    "xlsx, 998,000 cells": ("read", workbook),
    "Parquet, 2 million times of 8 meters": ("read", partial(parquet, 1_999_000, 8, "ok")),
}


def build(name: str, path: Path) -> None:
    CASES[name][1](path)


def measure(name: str) -> bool:
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as said:
        path = Path(folder, "loads")
        with ProcessPoolExecutor(1) as builder:  # a child's peak starts from its parent's, which must stay small
            builder.submit(build, name, path).result()
        program = Path(sys.executable).with_name("metercast")
        child = subprocess.Popen([program, CASES[name][0], path, "--step=1h"], stdout=subprocess.DEVNULL, stderr=said)
        resource.prlimit(child.pid, resource.RLIMIT_CPU, (2 * MAX_CPU_S, 2 * MAX_CPU_S))
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        said.seek(0)
        cause = said.read().rpartition(f"{path}: ")[2].strip()
    peak_mb, cpu_s = usage.ru_maxrss * 1024 / 1e6, usage.ru_utime + usage.ru_stime
    outcome = {0: "read", 2: f"refused: {cause}"}.get(child.returncode, f"ended with {child.returncode}")
    print(f"{name}: {peak_mb:,.0f} MB, {cpu_s:.1f} s, {outcome}", flush=True)
    return child.returncode in (0, 2) and peak_mb <= MAX_MB and cpu_s <= MAX_CPU_S


if __name__ == "__main__":
    chosen = [name for name in CASES if any(word in name for word in sys.argv[1:] or [""])]
    sys.exit(not all(list(map(measure, chosen))))
