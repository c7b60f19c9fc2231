"""What late loads, events, inputs and changes of level do to the forecasts, as docs/accuracy.md describes.

    python benchmarks/telling.py delay|shed|away|noise|change FILE... --timezone Z [--step 1h] [--days N] [--meters N]
    python benchmarks/telling.py price FILE --inputs FILE --timezone Z --step 30m --days 120

Loads are changed, and noise is drawn, in memory. X.weather.csv.gz is used where it lies beside X.csv.gz.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from accuracy import percent_below, read

from metercast.agent.config import Config
from metercast.agent.engine.engine import Engine
from metercast.agent.engine.feeding import AHEAD_S
from metercast.agent.past.told import read_told
from metercast.agent.past.walk import Past, walk
from metercast.connectors.domain.slots import Quality
from metercast.connectors.domain.told import Event, Input, Told


def issue(past: Past, config: Config) -> np.ndarray:
    """(first slot, meter, lead, the mean and q10 and q90)."""
    column_of = {meter: column for column, meter in enumerate(past.loads.meters)}
    kw = np.full((len(past.loads.kw) + 1, len(column_of), config.leads, 3), np.nan, np.float32)
    for first, issued in enumerate(walk(past, Engine(config)), start=1):
        assert not issued.faults, issued.faults
        rows = [row for row, meter in enumerate(issued.meters) if meter in column_of]
        kw[first, [column_of[issued.meters[row]] for row in rows]] = issued.kw[rows][..., [0, 2, 6]]
    return kw[:-1]


def measured(past: Past) -> np.ndarray:
    return np.where(past.loads.quality == Quality.MEASURED, past.loads.kw, np.nan)


def ahead(values: np.ndarray, leads: int) -> np.ndarray:
    """(slot, meter) becomes (first slot, meter, lead)."""
    padded = np.pad(values, ((0, leads - 1), (0, 0)), constant_values=np.nan)
    return np.lib.stride_tricks.sliding_window_view(padded, leads, 0)


def by_meter(values: np.ndarray) -> np.ndarray:
    return values.swapaxes(1, 2).reshape(-1, values.shape[1])


def coverage(kw: np.ndarray, target: np.ndarray) -> np.ndarray:
    is_inside = (kw[..., 1] <= target.astype(np.float32)) & (target.astype(np.float32) <= kw[..., 2])
    return 100 * is_inside.sum((0, 2)) / (~np.isnan(target + kw[..., 0])).sum((0, 2))


def events(past: Past, kind: str, spans: list[range], declared: int | None = None) -> list[Told]:
    """For all meters. They are known in advance, or from the start of the slot `declared`."""
    times_s = past.loads.starts_s.tolist()
    return [
        Told(
            times_s[span.start] - AHEAD_S if declared is None else times_s[declared],
            Event(meter, str(span.start), kind, times_s[span.start], times_s[span.stop]),
        )
        for span in spans
        for meter in past.loads.meters
    ]


def delay(past: Past, config: Config, _: argparse.Namespace) -> dict[str, np.ndarray]:
    """Against the mean of the 7 newest days that were known, over all leads, from the tenth day."""
    day, actual = config.leads, measured(past)
    kw, target = issue(replace(past, delay_s=86_400), config)[9 * day :], ahead(actual, day)[9 * day :]
    week = np.nanmean([pd.DataFrame(actual).shift(back * day) for back in range(2, 9)], 0)
    errors = (by_meter((target - mean) ** 2) for mean in (kw[..., 0], ahead(week, day)[9 * day :]))
    return {"gain %": percent_below(*errors, root=2), "coverage %": coverage(kw, target)}


def shed(past: Past, config: Config, _: argparse.Namespace) -> dict[str, np.ndarray]:
    """Monday to Wednesday lose 40% from 13:00 to 18:00. How far off the uncut forecast those hours then are."""
    times = pd.to_datetime(past.loads.starts_s, unit="s", utc=True).tz_convert(config.timezone)
    day, hour = config.leads, config.leads // 24
    monday = np.flatnonzero((times.day_of_week == 0) & (times.hour == 0) & (times.minute == 0))[-3]
    spans = [range(monday + back * day + 13 * hour, monday + back * day + 18 * hour) for back in range(3)]
    cut_kw = past.loads.kw.copy()
    cut_kw[np.concatenate(spans)] *= 0.6
    cut, uncut, figures = replace(past, loads=replace(past.loads, kw=cut_kw)), issue(past, config), {}
    marks = {"unmarked": [], "before": events(past, "ignore", spans)}
    marks["after"] = events(past, "ignore", spans, spans[-1].stop + 3 * hour)
    for name, told in marks.items():
        kw = issue(replace(cut, told=told), config)
        for when, first in (("next day", monday + 3 * day), ("week on", monday + 7 * day)):
            own, plain = (one[first, :, 13 * hour : 18 * hour, 0].mean(1) for one in (kw, uncut))
            figures[f"{name}, {when} %"] = 100 * np.abs(own / plain - 1)
    return figures


def away(past: Past, config: Config, _: argparse.Namespace) -> dict[str, np.ndarray]:
    """Two weeks at the base load. The RMSE on the first two days back, over all leads, above the undisturbed one."""
    day, actual = config.leads, measured(past)
    span = range((len(actual) // day - 17) * day, (len(actual) // day - 3) * day)
    vacant_kw = past.loads.kw.copy()
    vacant_kw[span] = np.nanquantile(actual, 0.05, 0) * np.random.default_rng(0).uniform(
        0.9, 1.3, vacant_kw[span].shape
    )
    vacant = replace(past, loads=replace(past.loads, kw=vacant_kw))

    def rmse(kw: np.ndarray, loads: np.ndarray, slots: range) -> np.ndarray:
        inside = np.where(np.isin(np.arange(len(loads)), slots)[:, None], loads, np.nan)
        return np.nanmean((ahead(inside, day) - kw[..., 0]) ** 2, (0, 2)) ** 0.5

    back, figures = range(span.stop, span.stop + 2 * day), {}
    plain = rmse(issue(past, config), actual, back)
    for name, told in (("unmarked", []), ("marked", events(past, "away", [span]))):
        kw = issue(replace(vacant, told=told), config)
        figures[f"{name}, back %"] = 100 * (rmse(kw, actual, back) / plain - 1)
        target = ahead(np.where(np.isin(np.arange(len(actual)), back)[:, None], actual, np.nan), day)
        figures[f"{name}, back coverage %"] = coverage(kw, target)
        figures[f"{name}, away kW"] = rmse(kw, measured(vacant), span)
    return figures


def noise(past: Past, config: Config, _: argparse.Namespace) -> dict[str, np.ndarray]:
    """How much five inputs of white noise add to the RMSE, from the eighth day."""
    random, day = np.random.default_rng(0), config.leads
    told = [
        Told(time_s - AHEAD_S, Input(f"noise{number}", "", time_s, random.normal()))
        for time_s in past.loads.starts_s.tolist()
        for number in range(5)
    ]
    target = ahead(measured(past), day)
    noisy, plain = ((target - issue(one, config)[..., 0])[7 * day :] ** 2 for one in (replace(past, told=told), past))
    return {
        "next slot %": -percent_below(noisy[..., 0], plain[..., 0], root=2),
        "all leads %": -percent_below(by_meter(noisy), by_meter(plain), root=2),
    }


def change(past: Past, config: Config, _: argparse.Namespace) -> dict[str, np.ndarray]:
    """After two weeks on another scale: the last lead's RMSE on days 4 to 7, over the clean meter's.

    After one charge of 60 kWh at the end of those weeks: the most that a later day's forecast energy rises.
    """
    day, hour, loads, step = config.leads, config.leads // 24, past.loads, 14 * config.leads
    factors = {"clean": 1, "1000 times down": 1000, "3 times down": 3, "3 times up": 1 / 3, "charge": 1}
    kw = np.stack([np.concatenate([loads.kw[:step] * factor, loads.kw[step:]]) for factor in factors.values()], 1)
    kw[step - 8 * hour : step, -1] += 7.5
    meters = [f"{copy}-{column}" for copy in range(len(factors)) for column in range(len(loads.meters))]
    copies = replace(loads, meters=meters, kw=kw.reshape(len(kw), -1), quality=np.tile(loads.quality, len(factors)))
    means = issue(replace(past, loads=copies), config)[..., 0].reshape(len(kw), len(factors), -1, day)
    errors = (means[..., -1] - ahead(measured(past), day)[:, None, :, -1])[step + 2 * day + 1 : step + 6 * day + 1]
    rmse, energy = np.nanmean(errors**2, 0) ** 0.5, means[step + day :: day].sum(-1)
    figures = dict(zip(list(factors)[1:-1], rmse[1:-1] / rmse[0], strict=True))
    return figures | {"charge %": 100 * (energy[:, -1] / energy[:, 0]).max(0) - 100}


def price(past: Past, config: Config, given: argparse.Namespace) -> dict[str, np.ndarray]:
    """How much the input lowers the last lead's RMSE after 28 days, where it is off its commonest value and not."""
    told, day = read_told(None, given.inputs, timezone=config.timezone, note=print), config.leads
    values = pd.Series({item.time_s: item.value for _, item in told}).reindex(past.loads.starts_s)
    is_special = ahead((values != values.mode()[0]).to_numpy(float)[:, None], day)[28 * day :, 0, -1] == 1
    target = ahead(measured(past), day)
    own, plain = (
        (target - issue(one, config)[..., 0])[28 * day :, :, -1] ** 2 for one in (replace(past, told=told), past)
    )
    chosen = {"special %": is_special, "others %": ~is_special}
    return {name: percent_below(own[slots], plain[slots], root=2) for name, slots in chosen.items()}


def main() -> None:
    studies = {study.__name__: study for study in (delay, shed, away, noise, price, change)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=studies)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--timezone", required=True)
    parser.add_argument("--step", default="1h")
    parser.add_argument("--inputs", type=Path)
    parser.add_argument("--skip", type=int, default=0, help="days at the start")
    parser.add_argument("--days", type=int, default=1000)
    parser.add_argument("--meters", type=int, default=1000)
    parser.add_argument("--each", action="store_true", help="print each meter")
    given = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)  # a figure that is undefined for a meter is NaN
    config, tables = Config.model_validate({"timezone": given.timezone, "step": given.step}), []
    for path in (path for path in given.files if ".weather." not in path.name):
        past = read(path, config)
        part = np.s_[given.skip * config.leads : (given.skip + given.days) * config.leads, : given.meters]
        loads = replace(
            past.loads,
            start_s=past.loads.start_s + given.skip * 86_400,
            meters=past.loads.meters[: given.meters],
            kw=past.loads.kw[part],
            quality=past.loads.quality[part],
        )
        tables.append(pd.DataFrame(studies[given.study](replace(past, loads=loads), config, given), loads.meters))
    table = pd.concat(tables)
    print((table if given.each else table.describe(percentiles=[0.5, 0.9]).drop("std")).T.round(2).to_string())


if __name__ == "__main__":
    main()
