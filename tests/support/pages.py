"""A state folder that is written directly, and the web server over it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
from batches import START_S

from metercast.connectors.domain.forecasts import Forecasts
from metercast.connectors.domain.slots import Closing, Quality, SlotLoads
from metercast.connectors.store.folder import Store
from metercast.connectors.web.context import Context, Vitals
from metercast.connectors.web.server import WebServer, agent_app

MARKUP = "<img src=x onerror=\"document.title='run'\"> & <script>document.title='run'<"  # the next level ends the tag
HTML_METER = f"{MARKUP}/script>"


def load_kw(hour: int) -> float:
    return 1.0 + hour % 24 / 4


class Site:
    """Hours count from START_S. Every meter draws `load_kw`, and every forecast's mean is 0.25 kW too high."""

    def __init__(self, store: Store) -> None:
        self.store, self.health, self.url = store, "ok", ""

    def close_hours(self, hours, meters, quality=Quality.MEASURED, **reasons) -> None:
        archive, count = self.store.archive, len(meters)
        figures = {name: np.full(count, value, np.float32) for name, value in reasons.items()}
        with self.store.database.transaction():
            for hour in hours:
                start_s, kw = START_S + hour * 3600, np.nan if quality == Quality.UNKNOWN else load_kw(hour)
                loads = SlotLoads(start_s, meters, np.full(count, kw), np.full(count, quality, np.uint8))
                means = np.array([load_kw(hour + lead) + 0.25 for lead in range(1, 25)], np.float32)
                ahead = means[:, None] + np.array([0, -0.9, -0.5, -0.2, 0, 0.2, 0.5, 0.9], np.float32)
                archive.save_closing(Closing(loads), 3600)
                archive.save_forecasts(
                    Forecasts(start_s + 3600, 3600, "clsaf", meters, np.tile(ahead, (count, 1, 1)), figures)
                )

    def start(self, port: int = 0, token: str | None = None) -> None:
        context = Context(self.store.database.folder, lambda: Vitals(self.health, True, 7, {}), token)
        self.server = WebServer("127.0.0.1", port, lambda: agent_app(context))
        self.server.start()
        self.url = self.server.url


@contextmanager
def serving(folder: Path, token: str | None = None) -> Iterator[Site]:
    with closing(Store(folder, sinks=[], outbox_bytes=2**20, outbox_age_s=3600)) as store:
        site = Site(store)
        site.start(token=token)
        try:
            yield site
        finally:
            site.server.stop()
