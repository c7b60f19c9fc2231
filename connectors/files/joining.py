"""`--join`: the meters that a user puts together by hand."""

import difflib
import re
from collections import defaultdict

import numpy as np

from ..domain.errors import InputError
from ..domain.ids import check_id
from .registers import Place, id_of
from .rows import Series
from .sources import Source

_SIGN = re.compile(r"\s*([-+])\s*")


def join_by_hand(sums: list[str], sources: list[Source], all_series: list[Series]) -> dict[int, Place]:
    """The place of each source that a sum names. In a long table, a sum of columns holds for every meter."""
    spelled = defaultdict(list)
    for index, source in enumerate(sources):
        for spelling in {text.casefold() for text in (*source.spellings, source.name, source.title, source.owner)}:
            spelled[spelling].append(index)
    spelled.pop("", None)
    places: dict[int, Place] = {}
    made: set[str] = set()
    for text in sums:
        name, equals, rest = text.partition("=")
        name, terms = (check_id(name.strip()), rest) if equals else ("", text)
        signed = [(sign, spelled[term]) for sign, term in _terms(terms.strip().casefold(), list(spelled))]
        is_one = all(len(found) == 1 for _, found in signed)
        meters: dict[str, dict[int, int]] = defaultdict(dict)
        for sign, found in signed:
            if len({sources[index].owner for index in found}) < len(found):
                raise InputError(
                    f"--join {text!r} names several series at once: "
                    f"write one of {[sources[index].spellings[-1] for index in found[:6]]}, or its meter and register"
                )
            for index in found:
                members = meters["" if is_one else sources[index].owner]
                if index in places or index in members:
                    raise InputError(f"--join names {sources[index].title!r} twice")
                members[index] = sign
        for owner, members in meters.items():
            owners = {sources[index].owner for index in members}
            meter = id_of(owner, name) if name or len(owners) > 1 else id_of(owners.pop(), "")
            if meter in made:
                raise InputError(f"two sums of --join give the meter {meter!r}: name each, as in --join 'house=a+b'")
            made.add(meter)
            sides = {sign: [sources[index] for index in members if members[index] == sign] for sign in (1, -1)}
            turns = {sign: _take_turns(side, all_series) for sign, side in sides.items() if side}
            for index, sign in members.items():
                places[index] = Place(meter, f"{sign} {'' if turns[sign] else index}", sign, True)
    return places


def _terms(text: str, spellings: list[str]) -> list[tuple[int, str]]:
    """A name may hold a plus or a minus itself, so the longest that fits is taken."""
    terms, sign = [], 1
    if not any(map(text.startswith, spellings)) and (mark := _SIGN.match(text)):
        sign, text = int(f"{mark[1]}1"), text[mark.end() :]
    while True:
        fitting = [one for one in spellings if text == one or (text.startswith(one) and _SIGN.match(text, len(one)))]
        if not fitting:
            nearest = difflib.get_close_matches(text, spellings[:1000], n=5, cutoff=0)
            raise InputError(f"--join finds no column of loads at {text!r}: the nearest are {nearest}")
        term = max(fitting, key=len)
        terms.append((sign, term))
        if not (mark := _SIGN.match(text, len(term))):
            return terms
        sign, text = int(f"{mark[1]}1"), text[mark.end() :]


def _take_turns(sources: list[Source], all_series: list[Series]) -> bool:
    """Then one has no value while another counts, and that is no gap."""
    known_s = []
    for source in sources:
        series = all_series[source.series]
        known_s.append(series.time_s[~np.isnan(source.values[series.rows[series.firsts]])])
    return len(np.unique(np.concatenate(known_s))) > 0.9 * sum(map(len, known_s))
