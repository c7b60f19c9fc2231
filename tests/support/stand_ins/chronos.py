"""Stands in for the package chronos-forecasting. Its forecast is the past in a mirror, which shows what it was given.

A model is a folder, whose files steer it even in another process: it notes each call in `calls`, waits while there is
a `hold`, and raises if there is a `fail`. A name that is no folder is one that the hub cannot be reached for.
"""

import os
import time
from pathlib import Path

import numpy as np


class Chronos2Pipeline:
    @classmethod
    def from_pretrained(cls, name, *, device_map):
        if not Path(name).is_dir():
            raise OSError("We couldn't connect to\nthe hub")
        print("Loading weights", flush=True)
        pipeline = cls()
        pipeline.folder = Path(name)
        (pipeline.folder / "pid").write_text(str(os.getpid()))
        return pipeline

    def predict_quantiles(self, inputs, *, prediction_length, quantile_levels, batch_size):
        with (self.folder / "calls").open("a") as calls:
            print(len(inputs), file=calls)
        while (self.folder / "hold").exists():
            time.sleep(0.005)
        if (self.folder / "fail").exists():
            raise MemoryError("no room")
        skewed = np.square(quantile_levels) - 1 / 3  # its integral is 0, and its median is not
        said = []
        for series in inputs:
            mirrored = np.resize(np.where(np.isnan(series), series[-1], series)[::-1], prediction_length)
            said.append(mirrored[None, :, None] + np.nanstd(series) * skewed)
        return said, None
