import json
import math
from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from metered import TEN, config_of, from_file, message, native, run_live, settled, watts

from metercast.agent.metering import Metering
from metercast.agent.metering.decoder import Decoder
from metercast.agent.past.metered import meter_readings
from metercast.connectors.domain.grid import Grid
from metercast.connectors.domain.readings import Reading
from metercast.connectors.domain.slots import Quality

GRID = Grid(900)
CONFIG = config_of(
    {"topic": "a", "kind": "counter"},
    {"topic": "b", "kind": "counter", "sign": -1},
    {"topic": "c", "fallback": True},
    {"topic": "d", "kind": "co2"},
)
CHANNELS = [(channel.name, channel.kind) for channel in CONFIG.meters[0].channels] + [("e", "interval")]
quick = settings(derandomize=True, deadline=None, max_examples=80)

gaps_s = st.sampled_from([0.01, 1, 30, 59, 300, 900, 5000, 30_000])
values = st.sampled_from([0, 0.01, 0.02, 1, 10, 100, 999.9, 5000, 1e9, -3, math.nan, 5e-324]) | st.floats(99, 101)


@st.composite
def streams(draw, stamped=True):
    steps = draw(st.lists(st.tuples(gaps_s, st.sampled_from(CHANNELS), values), min_size=8, max_size=50))
    times_s = accumulate(gap_s for gap_s, _, _ in steps)
    return [
        Reading("m", name, kind, TEN + time_s, value, 300 * (kind == "interval"), stamped)
        for time_s, (_, (name, kind), value) in zip(times_s, steps, strict=True)
    ]


def closings_of(batches, restart_at=None):
    """Every closing as bytes, for readings batched by the slot that closes after them."""
    metering, results = Metering(GRID, CONFIG.meters), []
    for start_s, batch in batches.items():
        for reading in batch:
            metering.add(reading)
            if reading is restart_at:
                snapshot, metering = metering.snapshot(), Metering(GRID, CONFIG.meters)
                metering.restore(json.loads(json.dumps(snapshot, allow_nan=False)))
        closing = metering.close(start_s)
        for loads in (*closing.corrections, closing.loads):
            assert np.array_equal(np.abs(loads.kw) < 1e30, loads.quality != Quality.UNKNOWN)
            results.append((loads.start_s, loads.kw.tobytes(), loads.quality.tobytes(), closing.sensors))
    return results


def batched(readings):
    batches = {}
    for reading in readings:
        batches.setdefault(GRID.floor(reading.time_s - 60), []).append(reading)
    return batches


@quick
@given(st.booleans().flatmap(streams), st.data())
def test_a_restart_at_any_point_changes_nothing(readings, data):
    assert closings_of(batched(readings), data.draw(st.sampled_from(readings))) == closings_of(batched(readings))


@quick
@given(streams(), st.randoms(use_true_random=True))
def test_duplicates_and_order_within_the_grace_change_nothing(readings, random):
    batches, shuffled, earlier = batched(readings), {}, []
    for start_s, batch in batches.items():
        earlier += batch
        shuffled[start_s] = random.sample(batch + random.choices(earlier, k=5), k=len(batch) + 5)
    assert settled_only(closings_of(shuffled)) == settled_only(closings_of(batches))


def settled_only(results):
    return [result for result in results if result[2] not in (b"", bytes([Quality.UNKNOWN]))]


@quick
@given(
    st.lists(st.tuples(st.integers(1, 200), st.just(0.0) | st.floats(0.001, 30)), min_size=1, max_size=40),
    st.sampled_from(["total_kwh", "energy_kwh", "power_w"]),
)
def test_energy_is_conserved(steps, key):
    if key == "power_w":
        steps = [(minutes % 15 + 1, kw) for minutes, kw in steps]
    steps = [*steps, (15 - sum(minutes for minutes, _ in steps) % 15, 1.0)]
    ends = list(accumulate(minutes for minutes, _ in steps))
    energies = [minutes * kw / 60 for minutes, kw in steps]
    if key == "total_kwh":
        messages = native(key, zip([0, *ends], accumulate(energies, initial=777.0), strict=True))
    elif key == "power_w":
        messages = native(key, zip([0, *ends], [*(kw * 1000 for _, kw in steps), 0], strict=True))
    else:
        messages = [
            message("metercast/in/m", end, {"ts": TEN + 60 * end, key: kwh, "seconds": 60 * minutes})
            for end, kwh, (minutes, _) in zip(ends, energies, steps, strict=True)
        ]
    slots = from_file(messages, config_of())
    assert sum(watts for watts, _ in slots.values()) / 4000 == pytest.approx(sum(energies), abs=1e-3)


documents = st.dictionaries(
    st.sampled_from(["ts", "power_w", "total_kwh", "energy_kwh", "seconds", "co2", "temperature"]),
    st.recursive(st.none() | st.floats() | st.integers() | st.text(max_size=5) | st.just(TEN), st.lists, max_leaves=3),
)
payloads = st.binary(max_size=20) | (documents | values | st.floats()).map(lambda value: json.dumps(value).encode())
topics = st.sampled_from(["a", "b", "c", "d", "metercast/in/m", "metercast/in/", "metercast/weather/x"])


@quick
@given(st.lists(st.tuples(topics, payloads, st.booleans()), min_size=1, max_size=20))
def test_no_payloads_give_an_exception_or_a_load_that_is_not_finite(sent):
    messages = [
        message(topic, 4 * index, "", retained)._replace(payload=payload)
        for index, (topic, payload, retained) in enumerate(sent)
    ]
    for slots in (from_file(messages, CONFIG), settled(run_live(messages, CONFIG)[0])):
        assert all(abs(watts) < 1e30 for watts, _ in slots.values())


@quick
@given(st.booleans().flatmap(streams))
def test_a_history_is_finite_wherever_it_is_known(readings):
    table = meter_readings(readings, GRID, CONFIG.meters)
    assert np.array_equal(np.isfinite(table.kw), table.quality != Quality.UNKNOWN)


@pytest.mark.parametrize("gap_s", [0.001, 1, 50_000])
def test_a_flood_between_closings_takes_bounded_memory(gap_s):
    metering = Metering(GRID, max_meters=2)
    for index in range(4000):
        metering.add(Reading("m", "p", "power", TEN + index * gap_s, index % 7))
        metering.add(Reading(f"n{index}", f"p{index}", "power", TEN, 1.0))
    assert metering.meters == ["m", "n0"]
    assert metering.rejections["", "too_many_meters"] == 3999
    assert len(json.dumps(metering.snapshot())) < 400_000


def feed(metering, meter, *points):
    for minute, kwh in points:
        metering.add(Reading(meter, "total_kwh", "counter", TEN + 60 * minute, kwh))


def test_a_renamed_meter_keeps_its_baseline_and_a_forgotten_one_does_not():
    metering = Metering(GRID)
    for meter in ("old", "gone"):
        feed(metering, meter, (0, 1.0), (10, 1.2))
    metering.rename("old", "m")
    metering.forget("gone")
    for meter in ("m", "gone"):
        feed(metering, meter, (15, 1.3))
    closing = metering.close(TEN)
    assert closing.loads.meters == ["m"]
    assert settled([closing]) == watts(1200)


def test_skipped_slots_come_as_corrections():
    metering = Metering(GRID)
    feed(metering, "m", (0, 1.0), (15, 1.3), (30, 1.4), (45, 1.6))
    assert settled([metering.close(TEN + 1800)]) == watts(1200, 400, 800)


def test_a_counter_keeps_its_baseline_through_a_change_of_step():
    before, after = Metering(Grid(300)), Metering(GRID)
    feed(before, "m", (-5, 0.9), (0, 1.0))
    before.close(TEN - 300)
    after.restore(before.snapshot())
    feed(after, "m", (15, 1.3))
    assert settled([after.close(TEN)]) == watts(1200)


def test_a_new_unit_in_the_config_starts_a_new_baseline():
    _, before = run_live([message("t", 0, 64500), message("t", 5, 64600)], config_of({"topic": "t", "kind": "counter"}))
    config = config_of({"topic": "t", "kind": "counter", "unit": "Wh"})
    after = Metering(GRID, config.meters)
    after.restore(before.snapshot())
    for minute, wh in [(15, 64800), (20, 64900), (30, 65100)]:
        after.add(*Decoder(config).decode(message("t", minute, wh)))
    assert settled([after.close(TEN + 900)]) == watts(1200, first=15)
    assert "no longer lists" in after.take_warnings()[0][1]
