import dataclasses

import numpy as np
import pytest
from batches import make_forecasts, make_loads

from metercast.connectors.domain.batch import Batch, UnreadableBatchError
from metercast.connectors.domain.slots import Quality

FULL = Batch(
    make_loads(["a", "süd/b"], [0.1, np.nan]),
    [make_loads(["c"], [-2.0], Quality.ESTIMATED, start_s=3600)],
    make_forecasts(["süd/b", "süd", "a"], lag=24, acf=np.nan),
)


@pytest.mark.parametrize("batch", [FULL, Batch(), Batch(make_loads([], []), [], make_forecasts([]))])
def test_a_batch_comes_back_from_bytes_unchanged(batch):
    np.testing.assert_equal(dataclasses.asdict(Batch.from_bytes(batch.to_bytes())), dataclasses.asdict(batch))


def test_every_damaged_byte_and_every_cut_is_noticed():
    data = FULL.to_bytes()
    for index in range(len(data)):
        for damaged in (data[:index], data[:index] + bytes([data[index] ^ 0x10]) + data[index + 1 :]):
            with pytest.raises(UnreadableBatchError):
                Batch.from_bytes(damaged)


def test_a_newer_format_is_named():
    data = FULL.to_bytes()
    with pytest.raises(UnreadableBatchError, match="format 2"):
        Batch.from_bytes(data[:4] + b"\2" + data[5:])
