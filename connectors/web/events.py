"""The API's routes for events."""

from datetime import UTC, datetime
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import BaseModel, ConfigDict, Field

from ..devices.payloads.rejected import Rejected
from ..devices.payloads.told import event_between
from ..domain.errors import InputError, ServiceError
from ..domain.ids import MAX_ID_LENGTH
from ..domain.told import LONGEST_ID
from ..domain.told import Event as Told
from ..store.told import events_of
from .dependencies import Agent, State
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


class Declaration(BaseModel):
    """As on the topic `metercast/event/<meter>`."""

    model_config = ConfigDict(extra="forbid")

    id: str | None = Field(None, max_length=LONGEST_ID, description="By default its kind and start.")
    kind: Literal["ignore", "away", "closed"] | None = None
    start: str | float | None = Field(None, description="Without a UTC offset, it is on the site's clock.")
    end: str | float | None = None
    cancel: bool = Field(False, description="Cancel the event that has this `id`.")


class Declared(BaseModel):
    meter: str
    id: str


MeterId = Annotated[str, Query(min_length=1, max_length=MAX_ID_LENGTH, description="A meter's or group's id.")]


@router.get("/events", responses=AS_CSV, response_model=list[Event])
def events(state: State, csv: Csv, meter: MeterId) -> list[Event] | Response:
    """The events of a meter and of the groups that it is in, by their start."""
    found = events_of(state.sql, meter)
    if state.meter(meter) is None and not any(event["meter"] == meter for event in found):
        raise HTTPException(404, f"there is no meter or group {meter!r}")
    listed = [Event.model_validate(event) for event in found]
    rows = ((one.meter, one.id, one.kind, one.start, one.end, one.shed and one.shed.shed_kwh) for one in listed)
    return csv.of(("meter", "id", "kind", "start", "end", "shed_kwh"), rows) if csv else listed


@router.post("/events")
def declare(agent: Agent, state: State, meter: MeterId, declaration: Declaration) -> Declared:
    """Add or cancel an event. It needs `web.write_token`, and answers once the event is in the journal."""
    if declaration.cancel:
        if not any((one["meter"], one["id"]) == (meter, declaration.id) for one in events_of(state.sql, meter)):
            raise HTTPException(404, f"{meter!r} has no event {declaration.id!r} of its own")
        event = Told(meter, declaration.id or "", "cancel")
    elif state.meter(meter) is None:
        raise HTTPException(404, f"there is no meter or group {meter!r}")
    elif declaration.kind is None:
        raise HTTPException(422, "give a `kind`, a `start` and an `end`, or an `id` and `cancel`")
    else:
        zone = ZoneInfo(name) if (name := state.timezone()) else UTC
        try:
            event = event_between(meter, declaration.id, declaration.kind, declaration.start, declaration.end, zone)
        except (Rejected, InputError) as error:
            raise HTTPException(422, error.detail if isinstance(error, Rejected) else str(error)) from None
    if agent.tell is None:
        raise HTTPException(503, "no agent runs behind this server")
    state.close()  # the wait may be long, and an import may need the database meanwhile
    try:
        refusals = agent.tell([event])
    except (InputError, ServiceError) as error:
        raise HTTPException(503, str(error)) from None
    if refusals:
        raise HTTPException(409, refusals[0])
    return Declared(meter=meter, id=event.id)
