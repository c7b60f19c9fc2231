"""The API's route for alerts."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import AwareDatetime, BaseModel, Field

from ..domain.alerts import Kind
from ..domain.ids import MAX_ID_LENGTH
from ..store.alerts import alerts_of
from .dependencies import State
from .tables import AS_CSV, Csv

router = APIRouter(prefix="/api/v1", responses={404: {"description": "There is no such meter."}})


class Alert(BaseModel):
    id: str = Field(description="It stays the same from opening to closing.")
    meter: str | None = Field(description="The meter or group. Null for the agent as a whole.")
    kind: Kind
    subject: str | None = Field(description="The expert or the output that fails.")
    start: datetime = Field(description="When its cause began, as far as that is known.")
    opened: datetime
    closed: datetime | None = Field(description="Null while it is open.")
    text: str = Field(description="What is wrong, in plain words.")
    advice: str = Field(description="What to do.")


@router.get("/alerts", responses=AS_CSV, response_model=list[Alert])
def alerts(
    state: State,
    csv: Csv,
    meter: Annotated[
        str | None,
        Query(
            min_length=1, max_length=MAX_ID_LENGTH, description="Only this meter's, or this group's and its members'."
        ),
    ] = None,
    kind: Annotated[Kind | None, Query(description="Only this kind.")] = None,
    start: Annotated[
        AwareDatetime | None, Query(alias="from", description="Also those that have closed since this time.")
    ] = None,
) -> list[Alert] | Response:
    """The alerts that are open, the newest first."""
    found = alerts_of(state.sql, meter, start.timestamp() if start else None)
    if meter and not found and state.meter(meter) is None and not alerts_of(state.sql, meter, 0):
        raise HTTPException(404, f"there is no meter or group {meter!r}")
    rows = [Alert.model_validate(alert.described()) for alert in found if kind in (None, alert.kind)]
    return csv.of_models(Alert, rows) if csv else rows
