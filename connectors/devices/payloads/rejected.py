"""Why a message gives no reading."""

from typing import Literal

Reason = Literal[
    "too_big",
    "too_deep",
    "malformed",
    "bad_id",
    "bad_value",
    "bad_time",
    "no_reading",
    "retained",
    "bad_event",
    "bad_input",
    "too_old",
]


class Rejected(Exception):
    def __init__(self, reason: Reason, detail: str, meter: str | None = None) -> None:
        super().__init__(f"{reason}: {detail}")
        self.reason = reason
        self.detail = detail
        self.meter = meter
