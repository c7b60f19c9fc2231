"""Which meter each source belongs to: as the user says, or as its name and its numbers do."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from ..domain.account import WARNING
from ..domain.errors import InputError
from . import words
from .joining import join_by_hand
from .options import FileOptions, Note
from .registers import Label, Place, id_of, meaning_of, place_all
from .rows import Series
from .sources import Source

Placed = tuple[Source, Place]


def place_sources(
    sources: list[Source], all_series: list[Series], has_units: bool, options: FileOptions, note: Note
) -> list[Placed]:
    """Every source that gets no place is told why."""
    by_hand = join_by_hand(list(options.join), sources, all_series) if options.join else {}
    placed = [(sources[index], place) for index, place in sorted(by_hand.items())]
    for source, _ in placed:
        source.left_out, source.checks = "", None
    free = [source for index, source in enumerate(sources) if index not in by_hand and not source.left_out]
    _number_repeats(free, bool(options.split), note)
    others = _split(free) if options.split else _by_names(free, all_series, has_units, note)
    if taken := {place.meter for _, place in placed}.intersection(place.meter for _, place in others):
        raise InputError(f"--join gives the meter {min(taken)!r}, and so do other columns: name it, as in 'house=a+b'")
    placed += others
    parts = Counter(place.meter for _, place in placed)
    sole = {source: place for source, place in placed if parts[place.meter] == 1}
    for source in sources:
        if source.checks and source.unit and (place := sole.pop(source.checks, None)) and place.sign > 0:
            source.left_out = ""
            placed.append((source, place))
    return [(source, place._replace(sign=place.sign * source.sign)) for source, place in placed]


def _number_repeats(sources: list[Source], is_split: bool, note: Note) -> None:
    """Columns of one name are `Usage` and `Usage#2`."""
    seen, repeated = Counter[tuple[str, str, str]](), []
    for source in sources:
        seen[key := (source.owner, source.sense, "" if is_split else source.kind)] += 1
        if seen[key] > 1 and source.sense == source.name:
            source.name = source.sense = f"{source.name}#{seen[key]}"
            repeated.append(source)
    if repeated and not is_split:
        note(
            f"{WARNING}columns of one name are read as meters of their own, such as {repeated[0].name!r}: "
            f"choose one with --column {repeated[0].spellings[-1]!r}, or add them up with --join"
        )


def _split(sources: list[Source]) -> list[Placed]:
    series = Counter(source.owner for source in sources)
    placed: dict[str, Placed] = {}
    for source in sources:
        meter = id_of(source.owner, "" if source.owner and series[source.owner] == 1 else source.name)
        if meter in placed:
            raise InputError(f"{placed[meter][0].title!r} and {source.title!r} both give the id {meter!r}: rename one")
        placed[meter] = source, Place(meter, "", 1)
    return list(placed.values())


def _by_names(sources: list[Source], all_series: list[Series], has_units: bool, note: Note) -> list[Placed]:
    def values(source: Source) -> NDArray[np.float64]:
        return source.values[all_series[source.series].rows]

    def place(chosen: list[Source]) -> list[Placed]:
        places = place_all([Label(source.owner, source.sense, has_units, source.kind) for source in chosen])
        return [(source, place) for source, place in zip(chosen, places, strict=True) if place]

    blank = {source for source in sources if np.isnan(values(source)).all()}
    placed = place(sources)
    importing = {place.meter for source, place in placed if place.sign > 0 and source not in blank}
    # Exports have a column for every register, whether or not the customer has it.
    meanings = {source: meaning_of(source.sense) for source in sources} if blank else {}
    stems = {(source.owner, meaning.stem) for source, meaning in meanings.items() if source not in blank}
    spare = {source for source in blank if (source.owner, meanings[source].stem) in stems}
    spare = {source for source in spare if meanings[source].direction or not meanings[source].stem}
    if all(not stem for _, stem in stems):  # the export of one meter, whose other columns are its registers
        spare |= {source for source in blank if stems and words.COUNTER.search(words.fold(source.name))}
    if any(source in spare and place.meter not in importing for source, place in placed):
        placed = place([source for source in sources if source not in spare])
    kept = []
    for source, (meter, _, sign, _) in placed:
        is_unused = sign < 0 and np.isnan(values(source)).any() and not np.nan_to_num(values(source)).any()
        kept.append(meter not in importing or not (source in blank or is_unused))
    chosen = {source for (source, _), is_kept in zip(placed, kept, strict=True) if is_kept}
    unused = blank | {source for source, _ in placed}
    for source in sources:
        if source not in chosen:
            covered = "which the meter's other registers cover (--split keeps them)"
            source.left_out = "with no values but 0" if source in unused else covered
    if len(placed) == 1 and placed[0][1].sign > 0 and has_units and _may_be_export(placed[0][0]):
        note(f"{WARNING}{placed[0][0].name!r} is read as a load: if it is export, pass --factor -1")
    return [pair for pair in placed if pair[0] in chosen]


def _may_be_export(source: Source) -> bool:
    return source.sign > 0 and meaning_of(source.sense).direction < 0
