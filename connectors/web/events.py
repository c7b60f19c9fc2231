"""The API's route for events."""

from datetime import datetime
from typing import Annotated, Literal

from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import BaseModel, Field

from ..domain.ids import MAX_ID_LENGTH
from ..store.told import events_of
from .dependencies import State
from .tables import AS_CSV, Csv

router = APIRouter(prefix="/api/v1", responses={404: {"description": "There is no such meter."}})


class Shed(BaseModel):
    """Each list has a value for each slot, beginning at `start`."""

    start: datetime
    step_s: int
    baseline_kw: list[float | None] = Field(description="The forecast from before the event began.")
    load_kw: list[float | None] = Field(description="Null where it is unknown, or still to come.")
    shed_kwh: float | None = Field(description="The baseline less the load, over the slots whose load is known.")


class Event(BaseModel):
    meter: str = Field(description="The meter, or the group of it, that the event was declared for.")
    id: str
    kind: Literal["ignore", "away", "closed"]
    start: datetime
    end: datetime
    shed: Shed | None = Field(description="For an `ignore` that has begun and has a baseline.")


@router.get("/events", responses=AS_CSV, response_model=list[Event])
def events(
    state: State,
    csv: Csv,
    meter: Annotated[str, Query(min_length=1, max_length=MAX_ID_LENGTH, description="A meter's or group's id.")],
) -> list[Event] | Response:
    """The events of a meter and of the groups that it is in, by their start."""
    found = events_of(state.sql, meter)
    if state.meter(meter) is None and not any(event["meter"] == meter for event in found):
        raise HTTPException(404, f"there is no meter or group {meter!r}")
    listed = [Event.model_validate(event) for event in found]
    rows = ((one.meter, one.id, one.kind, one.start, one.end, one.shed and one.shed.shed_kwh) for one in listed)
    return csv.of(("meter", "id", "kind", "start", "end", "shed_kwh"), rows) if csv else listed
