"""Which series are registers of one meter (import, export, tariffs, phases), and which are meters themselves."""

import contextlib
import functools
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..domain.errors import InputError
from ..domain.ids import make_id
from ..domain.readings import Kind
from . import words

_MARKS = (words.PHASE, words.TARIFF, words.EXPORT, words.IMPORT, words.NET)
_FILLERS = (words.GENERIC, words.COUNTER, words.POWER, re.compile(r"\b(?:tariff?|tarief|register|rate)\b"))


@dataclass(frozen=True)
class Label:
    owner: str  # from a long table's column of meters, else empty
    name: str  # the header without its unit, and what a column of registers says
    has_unit: bool
    kind: Kind


class Place(NamedTuple):
    meter: str
    part: str
    sign: int
    is_by_hand: bool = False


class Meaning(NamedTuple):
    stem: str  # what is left of the name without the words that this module knows
    direction: int  # 1 for import, -1 for export, 0 where the name does not say
    tariff: str
    phase: str


@functools.lru_cache(maxsize=1 << 16)
def meaning_of(name: str, beside_drawn: bool = False) -> Meaning:
    text = words.fold(name)
    for remark in re.findall(r"\([^()]*tari[^()]*\)", name[:500], re.IGNORECASE):  # `(at night: low tariff)`
        text = text.replace(words.fold(remark), " ".join(words.TARIFF.findall(words.fold(remark))))
    text = words.HANDED_OVER.sub("export", text) if beside_drawn else text
    text = words.EXPORT.sub("", text) if words.FROM_GRID.search(text) else text  # `received from the grid`
    direction = -1 if words.EXPORT.search(text) else 1 if words.IMPORT.search(text) else 0
    tariff, phase = (" ".join(pattern.findall(text)) for pattern in (words.TARIFF, words.PHASE))
    for pattern in _MARKS + _FILLERS:
        text = pattern.sub("", text)
    return Meaning(" ".join(text.split()), direction, tariff, phase)


def names_no_meter(name: str) -> bool:
    """Whether a header, such as `Usage`, says only what was measured and not where."""
    return meaning_of(name).stem in ("", "meter")


def _with_production(labels: list[Label], meanings: list[Meaning]) -> list[Meaning]:
    """Where a table has nothing but one meter's consumption and production, production is its export.

    Beside a register of export, it is given no direction, and is left out as a mere part of the whole.
    """
    stems = [" ".join(words.PRODUCED.sub("", meaning.stem).split()) for meaning in meanings]
    directions = {meaning.direction for meaning in meanings}
    if len(set(stems)) > 1 or 1 not in directions or not any(label.has_unit or label.owner for label in labels):
        return meanings
    direction = 0 if -1 in directions else -1
    return [
        meaning if stem == meaning.stem else meaning._replace(stem=stem, direction=_produced(label, meaning, direction))
        for label, meaning, stem in zip(labels, meanings, stems, strict=True)
    ]


def _produced(label: Label, meaning: Meaning, direction: int) -> int:
    """In `production usage`, the second word only says that it is an amount."""
    is_amount = meaning.direction > 0 and words.IMPORT.findall(words.fold(label.name)) == ["usage"]
    return direction if is_amount else meaning.direction or direction


def _without_tariff_numbers(meanings: list[Meaning]) -> list[Meaning]:
    """`Electricity 1 (low tariff)` and `Electricity 2 (normal tariff)` number the tariffs, and not meters."""
    pairs = {(meaning.stem, meaning.tariff) for meaning in meanings if meaning.stem.isdigit()}
    stems, tariffs = {stem for stem, _ in pairs}, {tariff for _, tariff in pairs}
    if len(pairs) == len(stems) == len(tariffs) > 1 and all(tariffs) and stems <= set("1234"):
        return [m._replace(stem="", direction=m.direction or 1) if m.stem in stems else m for m in meanings]
    return meanings


def place_all(labels: list[Label]) -> list[Place | None]:
    """Each label's place, or None for one that only repeats what others of its meter say."""
    if len({label.name for label in labels}) == 1 and len(labels) > 1:
        # A log has a series for each register, such as `sensor.house_import` and `sensor.house_export`.
        as_columns = [replace(label, owner="", name=label.owner) for label in labels]
        sides = {(meaning.stem, meaning.direction) for meaning in _meanings(as_columns)}
        if any(direction < 0 and (stem, 1) in sides for stem, direction in sides):
            with contextlib.suppress(InputError):  # where they cannot be added up, each stays a meter
                return _place(as_columns)
    return _place(labels)


def _meanings(labels: list[Label]) -> list[Meaning]:
    beside_drawn = any(words.DRAWN.search(words.fold(label.name)) for label in labels)
    meanings = _without_tariff_numbers([meaning_of(label.name, beside_drawn) for label in labels])
    return _with_production(labels, meanings)


def id_of(owner: str, name: str) -> str:
    full = f"{owner}/{name}" if owner and name else owner or name
    return make_id(re.sub(r"^'(?=[=+@-])", "", full.lstrip("/")))


def _place(labels: list[Label]) -> list[Place | None]:
    meanings = _meanings(labels)
    families: dict[tuple[str, str], list[int]] = defaultdict(list)
    for index, (label, meaning) in enumerate(zip(labels, meanings, strict=True)):
        families[label.owner, meaning.stem].append(index)
    owned: dict[str, list[list[int]]] = defaultdict(list)
    for (owner, _), family in families.items():
        owned[owner].append(family)

    places: list[Place | None] = [None] * len(labels)
    for owner, own in owned.items():
        directions = [{meanings[index].direction for index in family} for family in own]
        # `Bezug Haushalt` beside `Einspeisung PV`: one import and one export belong together, whatever else they say.
        is_pair = len(own) == 2 and sorted(map(tuple, directions)) == [(-1,), (1,)]
        meters: list[tuple[str, dict[int, tuple[str, int]]]] = []
        for family in [own[0] + own[1]] if is_pair else own:
            meters += _meters_of(family, labels, meanings, is_alone=len(own) == 1 or is_pair)
        for name, parts in meters:
            meter = id_of(owner, "" if owner and len(meters) == 1 else name)
            for index, (part, sign) in parts.items():
                places[index] = Place(meter, part, sign)
        _check_distinct(meters, places, labels)
    owners: dict[str, str] = {}
    for label, place in zip(labels, places, strict=True):
        if place and owners.setdefault(place.meter, label.owner) != label.owner:
            raise InputError(
                f"{owners[place.meter]!r} and {label.owner!r} both give the id {place.meter!r}: rename one"
            )
    return places


def _meters_of(
    family: list[int], labels: list[Label], meanings: list[Meaning], is_alone: bool
) -> list[tuple[str, dict[int, tuple[str, int]]]]:
    """The meters in a family of labels with one stem: each a name, and the part and sign of each of its labels."""
    stem = meanings[family[0]].stem
    if len({labels[index].kind == "power" for index in family}) > 1:
        family = [index for index in family if labels[index].kind != "power"]  # energy misses nothing between samples
    registers = {
        index: (meanings[index].direction < 0, meanings[index].tariff, meanings[index].phase) for index in family
    }
    by_interval = {registers[index] for index in family if labels[index].kind == "interval"}
    if not stem and labels[family[0]].has_unit:  # a counter's readings beside their own differences
        family = [index for index in family if labels[index].kind != "counter" or registers[index] not in by_interval]
    directions = {meanings[index].direction for index in family}
    divided = [index for index in family if meanings[index].tariff or meanings[index].phase]
    says_load = any(labels[index].has_unit or labels[index].owner for index in family) or directions != {0}
    is_two_way = -1 in directions and len(directions) > 1
    is_supply = words.SUPPLY.search(stem)
    # `tower L1` and `tower L2` may be floors, so tariffs and phases are added only where the name says nothing else.
    if not (is_two_way or (len(divided) > 1 and says_load and (not stem or directions != {0} or is_supply))):
        is_fed_in = words.FEED_IN.search(words.fold(labels[family[0]].name)) and labels[family[0]].has_unit
        is_nameless = not stem or re.search(r"\d{8}", stem) or (is_fed_in and len(labels) == 1)
        is_export = directions == {-1} and is_nameless and (is_alone or len(family) == 1)
        return [(labels[index].name, {index: ("", -1 if is_export else 1)}) for index in family]

    parts: dict[int, tuple[str, int]] = {}
    for sign in (1, -1):
        side = [index for index in family if meanings[index].direction == sign]
        side = side or [index for index in family if sign == 1 and meanings[index].direction == 0]
        whole = [index for index in side if index not in divided]
        if len(whole) > 1:  # such as the household's consumption beside what came from the grid
            gridded = [index for index in whole if words.GRID.search(words.fold(labels[index].name))]
            if len(gridded) != 1:
                names = " and ".join(repr(labels[index].name) for index in whole)
                raise InputError(f"{names} seem to be the same register: choose the columns to read with --column")
            whole = gridded
        if sign == 1 and whole and words.NET.search(words.fold(labels[whole[0]].name)) and 1 not in directions:
            parts[whole[0]] = ("", 1)  # its export is already subtracted
            break
        by_tariff = [index for index in side if not meanings[index].phase]
        for index in whole or by_tariff or side:
            parts[index] = (f"{sign} {meanings[index].phase}", sign)
    same_stem = all(meanings[index].stem == stem for index in family)
    return [(_original_stem(labels[family[0]].name, stem) if same_stem else "", parts)]


def _original_stem(name: str, stem: str) -> str:
    """The words of the stem as the file spells them: `tower/Flat-3` from `tower/Flat-3 import`."""
    kept = [word for word in re.finditer(r"[^\W_]+", name) if words.fold(word[0]) in stem.split()]
    return name[kept[0].start() : kept[-1].end()] if kept else stem


def _check_distinct(
    meters: list[tuple[str, dict[int, tuple[str, int]]]], places: list[Place | None], labels: list[Label]
) -> None:
    seen: dict[str, int] = {}
    for _, parts in meters:
        index = next(iter(parts))
        place = places[index]
        if place and seen.setdefault(place.meter, index) != index:
            first, second = labels[seen[place.meter]].name, labels[index].name
            raise InputError(
                f"{first!r} and {second!r} both give the meter id {place.meter!r}: rename one, or choose with --column"
            )
