"""Alerts: conditions that need a person. Each has a start, plain words and what to do."""

import hashlib
from typing import Any, Literal, NamedTuple

from .grid import iso

Kind = Literal[
    "limit",
    "unusual_load",
    "base_load",
    "stuck",
    "silent",
    "never_heard",
    "unreadable",
    "late",
    "poor_forecast",
    "expert_failing",
    "output_failing",
    "broker_down",
]

ADVICE: dict[Kind, str] = {
    "limit": "Move or shed load around that time, or have the limit raised.",
    "unusual_load": (
        "Look for equipment that was left on, or has failed. If this was planned, declare it with `metercast event`, "
        "so that forecasts do not learn from it."
    ),
    "base_load": (
        "Look for something that now runs all night, such as a pump, a fan, a heater or lights, and check the timers. "
        "If it is meant to, do nothing: the new level becomes the usual one."
    ),
    "stuck": (
        "Compare it with the meter's own display, check that the circuit is on, and restart the meter or its gateway. "
        "Declare the time as `ignore` with `metercast event`, so that forecasts do not learn from it."
    ),
    "silent": (
        "Check the power and the network of the device, or of a gateway that they share. If a meter has a new id or "
        "is gone for good, use `metercast rename` or `metercast forget`."
    ),
    "never_heard": (
        "Check that the device is on, that its topic is the one in the config, and that the broker's ACL lets the "
        "agent read it. `metercast init` lists the meters that are on the broker."
    ),
    "unreadable": (
        "Check the device's wiring and signal, and that its messages have the fields and units that the config "
        "expects. The agent's log quotes bad messages."
    ),
    "late": (
        "Check the device's clock and network, and any service that passes its readings on. Forecasts for the next "
        "hours are less exact meanwhile."
    ),
    "poor_forecast": (
        "Rely less on this forecast for now. Declare closures and faults with `metercast event`, and compare other "
        "models with `metercast backtest`."
    ),
    "expert_failing": "Forecasts go on without it. Mend it or take it out of the config. The agent's log says more.",
    "output_failing": (
        "Check that its server runs, and its address and credentials in the config. What it has missed is kept, and "
        "is sent when it works again."
    ),
    "broker_down": (
        "Check that the broker runs, and the url, user, password and certificates in [mqtt]. The agent keeps trying."
    ),
}


class Alert(NamedTuple):
    meter: str  # or group; empty for the agent as a whole
    kind: Kind
    subject: str  # the expert or output that fails, or else empty
    start_s: int  # when its cause began, as far as that is known
    opened_s: int
    closed_s: int | None
    text: str

    @property
    def id(self) -> str:
        key = "\n".join([self.meter, self.kind, self.subject, str(self.opened_s)])
        return hashlib.sha256(key.encode()).hexdigest()[:16]

    def described(self) -> dict[str, Any]:
        """As MQTT, the API and the webhook give it."""
        return {
            "id": self.id,
            "meter": self.meter or None,
            "kind": self.kind,
            "subject": self.subject or None,
            "start": iso(self.start_s),
            "opened": iso(self.opened_s),
            "closed": None if self.closed_s is None else iso(self.closed_s),
            "text": self.text,
            "advice": ADVICE[self.kind],
        }
