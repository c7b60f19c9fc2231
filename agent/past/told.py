"""Events and inputs from files or DataFrames."""

import math
from operator import itemgetter

from ...connectors.domain.errors import InputError
from ...connectors.domain.told import Event, Told
from ...connectors.files.formats import open_source
from ...connectors.files.options import FileOptions, Note
from ...connectors.files.table import Table
from ...connectors.files.told import events_of, headed_table, inputs_of
from ..engine.feeding import AHEAD_S
from .reading import Source, naming


def read_told(events: Source | None, inputs: Source | None, *, timezone: str | None, note: Note) -> list[Told]:
    """In the order in which they became known."""
    told: list[Told] = []
    for source, read, what, column in (
        (events, events_of, "events", "declared"),
        (inputs, inputs_of, "inputs", "available"),
    ):
        if source is None:
            continue
        with naming(source, note) as named_note:
            table = open_source(source, timezone, FileOptions(), named_note, headed_table)
            if not isinstance(table, Table):
                raise InputError(f"this is not a table of {what}")
            found = read(table, timezone, named_note)
            if any(math.isnan(one.known_s) for one in found):
                named_note(f"{what} with no time in a column `{column}` are taken as known in advance")
        for one in found:
            time_s = one.item.start_s if isinstance(one.item, Event) else one.item.time_s
            told.append(Told(time_s - AHEAD_S, one.item) if math.isnan(one.known_s) else one)
    return sorted(told, key=itemgetter(0))
