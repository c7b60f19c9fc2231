"""How often the load alerts are false, and how many simulated faults they find, as docs/alerts.md describes.

    python benchmarks/alerts.py FILE... --timezone Z [--step 1h] [--skip DAYS] [--days 28] [--cache FOLDER]

Each file's first week is not counted. Faults are put into copies of the loads, in memory, one for each meter and kind.
The engine runs once, on the unchanged loads: within a day of a fault, the checks use only forecasts from before it.
X.weather.csv.gz is used where it lies beside X.csv.gz.
"""

import argparse
import hashlib
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from accuracy import read

from metercast.agent.alerts.hours import HOUR_S, aligned
from metercast.agent.alerts.hysteresis import settle
from metercast.agent.alerts.loads import KINDS, load_signs
from metercast.agent.config import Config
from metercast.agent.engine.calendar import Calendar
from metercast.agent.engine.engine import Engine
from metercast.agent.past.walk import Past, walk
from metercast.connectors.domain.slots import Quality

WEEK_H, PAST_H = 7 * 24, 30 * 24


def issue(past: Past, config: Config) -> np.ndarray:
    """(hours that have closed, meter, lead, column)."""
    column_of, hour = {meter: column for column, meter in enumerate(past.loads.meters)}, HOUR_S // config.step_s
    kw = np.full((len(past.loads.kw) // hour + 1, len(column_of), config.leads, 8), np.nan, np.float32)
    for slots, issued in enumerate(walk(past, Engine(config)), start=1):
        rows = [row for row, meter in enumerate(issued.meters) if meter in column_of]
        if slots % hour == 0:
            kw[slots // hour, [column_of[issued.meters[row]] for row in rows]] = issued.kw[rows]
    return kw


def alerts(kw, is_off, clock, issued, grid, end=None) -> list[tuple[int, str, int]]:
    """The meter, kind and hour of each that opens on (meter, hour) loads. A meter is left alone after its `end`."""
    count, length = kw.shape
    end = np.full(count, length) if end is None else end
    kw, is_off, clock = (
        np.pad(one, [(0, 0)] * (one.ndim - 1) + [(PAST_H, 0)], constant_values=blank)
        for one, blank in ((kw, np.nan), (is_off, False), (clock, 0))
    )
    cases, over, opened = {kind: {} for kind in KINDS}, {}, []

    def forecast(meter: str, time_s: int) -> np.ndarray | None:
        return None if time_s < 0 or np.isnan(found := issued[time_s // HOUR_S, int(meter)]).any() else found

    for hour in range(24, min(end.max(), length) + 1):
        rows, window, now_s = np.flatnonzero(end >= hour), slice(hour, hour + PAST_H), hour * HOUR_S
        off = is_off[window] if is_off.ndim == 1 else is_off[rows, window]
        hours = aligned([*map(str, rows)], kw[rows, window], None, off, clock[window], now_s, rows < 0, grid)
        for kind, signs in load_signs([hours], cases, over, forecast).items():
            changed, ended = settle(kind, cases[kind], signs, now_s)
            for case in ended:
                del cases[kind][case.meter]
                if kind == "unusual_load":
                    over.setdefault(case.meter, []).append((case.start_s, now_s))
            cases[kind] |= {case.meter: case for case in changed}
            opened += [(int(case.meter), kind, hour) for case in changed if case.opened_s == now_s]
    return opened


def faults(kw, is_off, clock, saturdays, random):
    """For each: its name, the loads, the meters that can have it, its start and deadline, and the kinds that count."""
    hours, (count, length) = np.arange(kw.shape[1]), kw.shape

    def usual(chosen: np.ndarray, level: float = 0.5) -> np.ndarray:
        return np.nanquantile(np.where(chosen, kw, np.nan), level, 1).astype(np.float32)[:, None]

    night, day, busy = usual(clock < 5), usual(~is_off & (clock >= 9) & (clock < 17)), usual(hours >= 0, 0.9)
    start = random.integers(WEEK_H, length - 72, count)
    since = hours >= start[:, None]
    yield "base load", kw + since * night / 2, night[:, 0] >= 0.02, start, 72, {"base_load"}
    held = kw[np.arange(count), start - 1][:, None]
    yield "stuck", np.where(since, held, kw), np.abs(held[:, 0]) >= 0.005, start, 24, {"stuck"}
    yield "stuck at 0", np.where(since, 0, kw), night[:, 0] >= 0.005, start, 24, {"stuck"}
    start = random.choice(saturdays, count) - 6
    weekend = (hours >= start[:, None]) & (hours < start[:, None] + 60)
    noise = random.normal(1, 0.03, kw.shape).astype(np.float32)
    for name, level in (("plant, working level", day), ("plant, busy level", busy)):
        has_plant = (level > 1.25 * night + 0.005)[:, 0]
        yield name, np.where(weekend, np.maximum(kw, level * noise), kw), has_plant, start, 24, set(KINDS)


def tally(kw, is_off, clock, saturdays, issued, grid, seed: int) -> Counter:
    counts = Counter(kind for _, kind, hour in alerts(kw, is_off, clock, issued, grid) if hour > WEEK_H)
    counts["months"] = (~np.isnan(kw[:, WEEK_H:])).sum() / (30 * 24)
    for name, changed, can, start, deadline_h, kinds in faults(
        kw, is_off, clock, saturdays, np.random.default_rng(seed)
    ):
        changed = np.where(np.isnan(kw), np.nan, changed).astype(np.float32)
        opened = alerts(changed, is_off, clock, issued, grid, end=np.where(can, start + deadline_h, 0))
        counts[name, "found"] = len({row for row, kind, hour in opened if kind in kinds and hour > start[row]})
        counts[name, "put"] = int(can.sum())
    return counts


def study(path: Path, config: Config, given: argparse.Namespace) -> Counter:
    past, hour = read(path, config), HOUR_S // config.step_s
    skipped = 24 * hour * given.skip + (config.grid.phase_s - past.loads.start_s) % HOUR_S // config.step_s
    length = min(len(past.loads.kw) - skipped, 24 * hour * given.days) // hour * hour
    part, start_s = np.s_[skipped : skipped + length], past.loads.start_s + skipped * config.step_s
    loads = replace(past.loads, start_s=start_s, kw=past.loads.kw[part], quality=past.loads.quality[part])
    key = hashlib.sha256(repr((path.resolve(), start_s, length, config.step_s)).encode()).hexdigest()[:16]
    if given.cache and (given.cache / f"{key}.npy").exists():
        issued = np.load(given.cache / f"{key}.npy")
    else:
        issued = issue(replace(past, loads=loads), config)
        if given.cache:
            given.cache.mkdir(exist_ok=True)
            np.save(given.cache / key, issued)
    kw = np.where(loads.quality == Quality.MEASURED, loads.kw, np.nan).T.reshape(len(loads.meters), -1, hour).mean(2)
    local, is_off, _ = (one[::hour] for one in Calendar(config).slots(start_s // config.step_s, length))
    local = local // hour
    saturdays = WEEK_H + 6 + np.flatnonzero(local[WEEK_H + 6 : -18] % WEEK_H == 2 * 24)  # 1970 began on a Thursday
    clock = (local % 24).astype(np.int8)
    return tally(kw.astype(np.float32), is_off, clock, saturdays, issued, config.grid, start_s + given.seed)


def show(counts: Counter) -> None:
    each = ", ".join(f"{kind} {counts[kind] / counts['months']:.2f}" for kind in KINDS)
    false = sum(counts[kind] for kind in KINDS) / counts["months"]
    print(f"{'alerts a meter-month':22}{false:5.2f} in {counts['months']:.0f} meter-months ({each})")
    for name in dict.fromkeys(key[0] for key in counts if isinstance(key, tuple) and key[1] == "put"):
        print(f"{name:22}{counts[name, 'found'] / counts[name, 'put']:5.0%} of {counts[name, 'put']}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--timezone", required=True)
    parser.add_argument("--step", default="1h")
    parser.add_argument("--skip", type=int, default=0, help="days at the start")
    parser.add_argument("--days", type=int, default=28)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cache", type=Path, help="keeps the forecasts; empty it when the models change")
    given = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)  # a level that is undefined for a meter is NaN
    config = Config.model_validate({"timezone": given.timezone, "step": given.step})
    show(sum((study(path, config, given) for path in given.files if ".weather." not in path.name), Counter()))


if __name__ == "__main__":
    main()
