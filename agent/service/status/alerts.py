"""The open alerts, as one check for each kind."""

from collections.abc import Iterator

from ....connectors.domain.alerts import ADVICE
from ....connectors.domain.grid import iso
from ....connectors.store.alerts import alerts_of
from ....connectors.store.reader import Reader
from .report import Check


def check_alerts(reader: Reader) -> Iterator[Check]:
    if not (alerts := alerts_of(reader.sql)):
        yield Check("alerts", "ok", "none is open")
    for kind, advice in ADVICE.items():
        details = [
            {"meter": alert.meter or None, "kind": kind, "start": iso(alert.start_s), "text": alert.text}
            for alert in alerts
            if alert.kind == kind
        ]
        if details:
            yield Check("alerts", "warning", f"{kind}: {len(details):,} open", advice, details)
