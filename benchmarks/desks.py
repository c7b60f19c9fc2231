"""Markovic et al. 2021: `plug-lstm` on devices that it has never seen, as docs/papers.md describes.

python benchmarks/desks.py test/desks/mar.csv.gz study/office-room-5min.csv.gz [--seeds 5]

It trains on half of the devices, and saves no weights.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from accuracy import read
from li import cut
from offices import TEST, read_room, slot_of

from metercast.agent.config import Config
from metercast.agent.engine.engine import Engine
from metercast.agent.lab.training.training import train
from metercast.agent.past.walk import Past, walk
from metercast.connectors.domain.slots import Quality

SETTINGS = {"timezone": "Asia/Singapore"}
TRAINING_SLOTS = 13 * 24  # the other half is scored after these, so that no day is both trained on and scored


def measured(past: Past) -> np.ndarray:
    return np.where(past.loads.quality == Quality.MEASURED, past.loads.kw, np.nan)


def forecasts(past: Past, engine: Engine, first: int) -> dict[str, np.ndarray]:
    """(slot, meter) from slot `first` on: as issued the slot before, and as issued at midnight."""
    meters = past.loads.meters
    issued = list(walk(past, engine))[first - 1 : -1]
    means = np.array([pd.DataFrame(one.kw[..., 0], one.meters).reindex(meters).to_numpy().T for one in issued])
    return {"hour": means[:, 0], "day": means[::24].reshape(-1, len(meters))[: len(means)]}


def week_mean(past: Past, first: int) -> dict[str, np.ndarray]:
    actual = pd.DataFrame(measured(past))
    week = pd.concat([actual.shift(24 * days) for days in range(1, 8)]).groupby(level=0).mean().to_numpy()[first:]
    return {"hour": week, "day": week}


def figures(whole: np.ndarray, issued: dict[str, np.ndarray]) -> dict[str, float]:
    """Means over the meters, in percent of each one's peak in the whole file."""
    peak, row = np.nanmax(whole, 0), {}
    for lead, kw in issued.items():
        error = 100 * (kw - whole[-len(kw) :])[:, peak > 0] / peak[peak > 0]
        row[f"{lead} MRE"] = np.nanmean(abs(error), 0).mean()
        row[f"{lead} N-RMSE"] = (np.nanmean(error**2, 0) ** 0.5).mean()
    return row


def engine_of(model: str) -> Engine:
    return Engine(Config.model_validate(SETTINGS | {"model": model}))


def plug_lstm(past: Past, slots: int, **network) -> tuple[Config, dict]:
    """What an engine needs to serve the network, trained on the first slots and then frozen."""
    config = Config.model_validate(SETTINGS | {"model": "plug-lstm", "network": network})
    return config, {"plug-lstm": train(past, config, "plug-lstm", slots)}


def show(title: str, rows: list[tuple[str, dict[str, float]]]) -> None:
    table = pd.DataFrame([row for _, row in rows], [name for name, _ in rows]).groupby(level=0, sort=False)
    print(f"\n{title}\n{table.agg(['mean', 'std']).round(1).to_string(na_rep='')}", flush=True)


def desks(past: Past, seeds: range) -> None:
    names = sorted(past.loads.meters)
    known, unseen = cut(past, meters=names[::2]), cut(past, meters=names[1::2])
    total = measured(unseen).sum(1, keepdims=True)
    quality = np.where(np.isnan(total), Quality.UNKNOWN, Quality.MEASURED).astype(np.uint8)
    zone = replace(unseen, loads=replace(unseen.loads, meters=["zone"], kw=total, quality=quality))
    actual, first = measured(unseen), TRAINING_SLOTS

    each, summed = [], []

    def add(name: str, of_desks: dict[str, np.ndarray], of_zone: dict[str, np.ndarray] | None = None) -> None:
        each.append((name, figures(actual, of_desks)))
        sums = {lead: kw.sum(1, keepdims=True) for lead, kw in of_desks.items()}
        summed.append((f"{name}, summed", figures(total, sums)))
        if of_zone:
            summed.append((f"{name}, as one zone", figures(total, of_zone)))

    add("7-day mean", week_mean(unseen, first))
    for model in ("persistence", "weibull", "gmm"):
        add(model, forecasts(unseen, engine_of(model), first))
    add("auto", *(forecasts(one, engine_of("auto"), first) for one in (unseen, zone)))
    for seed in seeds:
        frozen = plug_lstm(known, first, seed=seed)
        add("plug-lstm", *(forecasts(one, Engine(*frozen), first) for one in (unseen, zone)))
    show(f"{len(names[1::2])} unseen devices", each)
    show(f"Their sum, in the {np.isfinite(total[first:]).sum()} hours that have them all", summed)


def occupancy(room: Past, seeds: range) -> None:
    plugs, first = cut(room, meters=["plug_load"]), slot_of(room, TEST)
    actual, recent = measured(plugs), cut(plugs, slice(first - 7 * 24, None))
    rows = [("7-day mean", figures(actual, week_mean(plugs, first)))]
    for model in ("weibull", "gmm", "auto"):
        rows.append((model, figures(actual, forecasts(plugs, engine_of(model), first))))
    for inputs in (["load"], ["load", "occupancy"]):
        for seed in seeds:
            engine = Engine(*plug_lstm(plugs, first, inputs=inputs, seed=seed))
            rows.append((f"plug-lstm, {' and '.join(inputs)}", figures(actual, forecasts(recent, engine, 7 * 24))))
    show("The office's plug load", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("desks", type=Path)
    parser.add_argument("room", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    torch.set_num_threads(1)
    desks(read(given.desks, Config.model_validate(SETTINGS)), range(given.seeds))
    occupancy(read_room(given.room), range(given.seeds))


if __name__ == "__main__":
    main()
