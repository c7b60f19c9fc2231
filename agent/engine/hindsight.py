"""Undoing what was learned from slots that an event turns out to cover, or no longer to cover."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...models.core.window import Surroundings
from ...models.fleet.fleet import Fleet
from ...models.registry import new_fleet

_MOST_SLOTS, _MOST_IN_ALL = 2880, 2_000_000  # that are gone through again, and the same times the series


def learn_again(
    fleet: Fleet, rows: NDArray[np.int64], around: Surroundings, wanted: Sequence[tuple[str, int]]
) -> dict[tuple[str, int], list[float]]:
    """Take these series through the history as it now stands, in a twin, and give them what they learn there.

    Also returns the means that are `wanted`, each of a series and from a first slot.
    """
    spec, history, newest = fleet.spec, fleet.history, fleet.history.slot or 0
    twin, issued = new_fleet(fleet.model, spec), {}
    twin.append([fleet.meters[row] for row in rows.tolist()])
    kw, measured = history.read(rows, np.arange(spec.past))
    slots = min(_MOST_SLOTS, max(_MOST_IN_ALL // len(rows), spec.day))
    for column in range(int((kw == kw).any(0).argmax()), spec.past - 1):
        age = spec.past - 1 - column
        twin.history.advance(newest - age)
        twin.history.write(newest - age, np.arange(len(rows)), kw[:, column], measured[:, column])
        if age > slots:
            twin.history.end_lessons()
            continue
        if history.veil is not None:
            twin.history.veil = np.pad(history.veil[rows, :-age], ((0, 0), (age, 0)))
        means = twin.step(around.select(rows).earlier(age)).kw[..., 0]
        for meter, first in wanted:
            if first == newest - age + 1 and twin.history.notes["seen"][twin.row_of[meter]]:
                issued[meter, first] = means[twin.row_of[meter]].tolist()

    is_young = newest - history.notes["first_slot"][rows] < min(slots, spec.past)  # the twin has seen all of its life
    is_prompt = newest - history.notes["last_slot"][rows] < spec.late  # as the twin has heard it
    for name, part in fleet.parts.items():
        if name in twin.parts and name != "history":
            taken = np.flatnonzero(
                (is_young | (not part.is_lasting)) & (is_prompt | (name not in ("blend", "calibration")))
            )
            part.adopt(twin.parts[name], taken, rows[taken])
    history.end_lessons(rows[is_young], kept=1)
    return issued
