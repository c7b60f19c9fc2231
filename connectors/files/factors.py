"""A column of factors, or `--factor`."""

import numpy as np

from ..domain.account import WARNING
from ..domain.errors import InputError
from .marks import Marks
from .options import FileOptions, Note
from .registers import meaning_of
from .rows import Series
from .sources import Source


def apply_factors(
    sources: list[Source], marks: Marks, all_series: list[Series], options: FileOptions, note: Note
) -> None:
    """A negative factor makes its series export. Beside a counter and its consumption, the factor is the counter's."""
    if options.factor is not None and not 1e-12 < abs(options.factor) < 1e12:
        raise InputError(f"--factor {options.factor:g} cannot scale a load: pass a number such as 40, 0.001 or -1")
    columns = {source.column: source.values for source in sources}
    factors = {column: marks.factor(column) if options.factor is None else ("", options.factor) for column in columns}
    scaled = {column: columns[column] * np.abs(found[1]) for column, found in factors.items() if found}
    counted = {source.series for source in sources if source.kind == "counter" and options.factor is None}
    signs = {}
    for source in sources:
        if not (found := factors[source.column]) or (source.kind == "interval" and source.series in counted):
            continue
        name, factor = found[0], np.broadcast_to(found[1], len(source.values))[all_series[source.series].rows]
        source.values, signs[source] = scaled[source.column], -1 if (factor < 0).all() else 1
        if name and (factor < 0).any() and signs[source] > 0:
            source.values = columns[source.column] * found[1]
        if name and (np.abs(factor) != 1).any():
            note(f"{WARNING}the values are multiplied by {name!r}: if they already include it, pass --factor 1")
    is_two_way = options.factor is None and len(set(signs.values())) > 1
    for source, sign in signs.items():
        if is_two_way and len(columns) == 1 and not meaning_of(source.name).direction:
            source.sense = f"{'import' if sign > 0 else 'export'} t{source.series % 10}"
        elif not is_two_way or not meaning_of(source.name).direction:
            source.sign = sign
