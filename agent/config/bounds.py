"""The tables that keep the agent's memory and disk bounded."""

from pydantic import Field

from ...connectors.domain.grid import DAY_S
from .section import ConfigPath, Seconds, Section


class Limits(Section):
    payload_bytes: int = Field(262_144, gt=0, description="A longer message is refused.")
    meters: int = Field(
        20_000,
        ge=0,
        description="How many meters may register themselves. It also bounds their groups, and the sites with weather.",
    )
    outbox_mb: int = Field(
        512,
        gt=0,
        description="The most that waits for outputs, and a quarter more aside. Beyond it, the oldest is dropped.",
    )


class Retention(Section):
    """Ages run on the agent's clock. The journal needs none: it is kept back to the checkpoint before last."""

    slots_s: Seconds = Field(
        730 * DAY_S,
        alias="slots",
        ge=DAY_S,
        description="How much history of loads SQLite keeps. Time switched off does not count.",
    )
    forecasts_s: Seconds = Field(7 * DAY_S, alias="forecasts", description="How long past forecasts stay in SQLite.")
    bids_s: Seconds = Field(90 * DAY_S, alias="bids", ge=DAY_S, description="How long day-ahead bids stay in SQLite.")
    outbox_s: Seconds = Field(90 * DAY_S, alias="outbox", ge=3600, description="How long results wait for an output.")


class Backups(Section):
    keep: int = Field(3, ge=0, le=1000, description="How many backups are kept. With 0, none is taken.")
    every_s: Seconds = Field(
        7 * DAY_S, alias="every", gt=0, description="How often one is taken. Each writes the whole state once."
    )
    folder: ConfigPath | None = Field(
        None, description="Where they go, best on another disk. By default `backups` in `state_dir`."
    )
