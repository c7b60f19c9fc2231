"""Replays a file through Mosquitto, `metercast run` and InfluxDB, to hold the result against `metercast backtest`."""

import contextlib
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd
from agents import METERCAST
from servers import InfluxDB, Mosquitto, wait_until

KEYS = ["meter", "time", "lead"]
VALUES = ["mean", "q05", "q10", "q25", "q50", "q75", "q90", "q95"]


@contextlib.contextmanager
def started(*arguments: object) -> Iterator[subprocess.Popen]:
    with subprocess.Popen([*METERCAST, *map(str, arguments)], stdout=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def live_and_backtest(
    load: Path,
    weather: Path | None,
    settings: dict[str, str],
    folder: Path,
    mosquitto: Mosquitto,
    influxdb: InfluxDB,
    timeout_s: float = 240,
    flags: Sequence[object] = (),
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both sets of forecasts, indexed by KEYS in order. `settings` are top-level keys of the config.

    `flags` go to both `backtest` and `replay`.
    """
    config, out = folder / "metercast.toml", folder / "backtest.parquet"
    tables = f'[web]\nenabled = false\n[mqtt]\nurl = "{mosquitto.url}"\n[influxdb]\nurl = "{influxdb.url}"\n'
    keys = {**settings, "clock": "event", "state_dir": "state"}
    config.write_text("".join(f'{key} = "{value}"\n' for key, value in keys.items()) + tables)
    inputs = [load, "-c", config, *(["--weather", weather] if weather else []), *flags]

    with started("backtest", *inputs, "--warmup", "0s", "--out", out) as backtest, started("run", "-c", config) as run:
        with mosquitto.listen("metercast/status") as status:
            wait_until(lambda: status or run.poll() is not None, timeout_s, "the agent to start")
        with started("replay", *inputs) as replay:
            assert (replay.wait(timeout_s), backtest.wait(timeout_s), run.poll()) == (0, 0, None)
        expected = pd.read_parquet(out).astype({"meter": str, "lead": int})
        expected["time"] = expected["time"].dt.as_unit("s").astype("int64")
        # Batches are delivered in order, so the last one's points come after all others.
        last = f"SELECT * FROM load_forecast WHERE time = {expected['time'].max()}s"
        count = (expected["time"] == expected["time"].max()).sum()
        wait_until(lambda: len(influxdb.query(last)) >= count, timeout_s, "the last forecasts to reach InfluxDB")
        run.terminate()
        assert run.wait(60) == 0

    leads = [row["value"] for row in influxdb.query("SHOW TAG VALUES FROM load_forecast WITH KEY = lead")]
    parts = (pd.DataFrame(influxdb.query(f"SELECT * FROM load_forecast WHERE lead = '{lead}'")) for lead in leads)
    live = pd.concat(parts).astype({"meter": str, "lead": int})
    return tuple(frame.set_index(KEYS)[VALUES].astype("float32").sort_index() for frame in (live, expected))
