"""The account of a table: what each column was taken for, as data and in a few lines."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..domain.account import Account, Entry, Role
from ..domain.errors import listed
from .channels import Channel
from .marks import Marks
from .options import Note
from .placing import Placed
from .rows import Keys
from .sources import Source
from .timeline import Timeline
from .units import KWH

_MOST_LINES = 3  # of one kind


def give_account(
    account: Account,
    timeline: Timeline,
    keys: Keys,
    marks: Marks,
    placed: list[Placed],
    sources: list[Source],
    others: list[Entry],
    note: Note,
) -> None:
    table = timeline.table
    roles: dict[Role, list[int]] = {
        "time": sorted(timeline.columns),
        "meter": keys.meter,
        "register": keys.register,
        "unit": keys.units,
        "status": [index for index in marks.statuses if table.samples[index] and index not in keys.register],
        "factor": marks.factors,
    }
    account.entries = [Entry(table.names[index], role) for role, columns in roles.items() for index in columns]
    for source, (meter, _, sign, _) in placed:
        name, unit = source.name if source.owner in meter else source.title, (source.unit or KWH).name
        reason = f"checks {source.checks.title!r}, and stands in where that fails" if source.checks else ""
        account.entries.append(Entry(name, source.kind, meter, unit, 0 if reason else sign, reason))
    account.entries += others + [Entry(s.title, "left out", reason=s.left_out) for s in sources if s.left_out]
    account.zone = str(timeline.zone or "UTC") if np.isnan(timeline.offset_s).any() else ""

    said = {"meter": "meters", "register": "registers", "unit": "units", "status": "remarks", "factor": "factors"}
    found = [
        f"{said[role]} in {listed(table.names[i] for i in roles[role])}"
        for role in roles
        if role in said and roles[role]
    ]
    note(", ".join([f"a table of {len(table):,} rows, with times in {timeline.name}", *found]))
    _describe(account.entries, note)


def entries_of(channels: Sequence[Channel]) -> list[Entry]:
    """Of a format that names its own meters and registers."""
    units = {"power": "kW", "counter": "kWh", "interval": "kWh"}
    return [Entry(one.part, one.kind, one.meter, units[one.kind], one.sign) for one in channels]


def _describe(entries: list[Entry], note: Note) -> None:
    terms, reasons = defaultdict(list), defaultdict(list)
    for entry in entries:
        if entry.sign:
            terms[entry.meter].append(f"{'+' if entry.sign > 0 else '-'} {entry.name!r}")
        elif entry.reason:
            reasons[entry.role == "left out", entry.reason].append(entry.name)
    sums = {
        meter: signed for meter, signed in terms.items() if len(signed) > 1 or signed[0][0] == "-" or meter == "meter"
    }
    for meter, signed in list(sums.items())[:_MOST_LINES]:
        if signed == [f"- {meter!r}"]:
            note(f"{meter!r} is export, and so negative")
            continue
        note(f"{meter!r} is {' '.join(signed[:12]).removeprefix('+ ')}" + (" ..." if len(signed) > 12 else ""))
    if len(sums) > _MOST_LINES:
        note(f"{len(sums) - _MOST_LINES} more meters are such sums")
    if plain := [meter for meter in terms if meter not in sums]:
        note(f"{listed(plain)} {'is a meter' if len(plain) == 1 else 'are meters'}, where positive is use")
    for (is_left_out, reason), names in list(reasons.items())[: 3 * _MOST_LINES]:
        note(f"left out {listed(names)}: {reason}" if is_left_out else f"{listed(names)} {reason}")
    if len(reasons) > 3 * _MOST_LINES:
        note(f"and so on for {sum(map(len, list(reasons.values())[3 * _MOST_LINES :]))} more")
