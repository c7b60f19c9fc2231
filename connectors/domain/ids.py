"""Meter ids: paths such as `tower/floor-3/flat-3a`."""

import re
import unicodedata
from fnmatch import translate

from .errors import InputError

MAX_ID_LENGTH = 200
MAX_ID_DEPTH = 8
DEFAULT_SITE = "default"

# MQTT wildcards cannot stand in a topic, and line protocol has no sound escape for a backslash.
_RESERVED = re.compile(r"[+#\\]")


def _is_allowed(character: str) -> bool:
    category = unicodedata.category(character)
    return category not in ("Cc", "Cs", "Cn", "Zl", "Zp") and not _RESERVED.match(character)


def check_id(meter: str) -> str:
    """Return the id if it can travel unchanged through a topic and a tag, or raise `InputError`."""
    if len(meter) > MAX_ID_LENGTH:
        raise InputError(f"the meter id {meter[:40]!r}... is longer than {MAX_ID_LENGTH} characters")
    segments = meter.split("/")
    if len(segments) > MAX_ID_DEPTH:
        raise InputError(f"the meter id {meter!r} has more than {MAX_ID_DEPTH} levels")
    if any(not segment or segment != segment.strip() for segment in segments):
        raise InputError(f"the meter id {meter!r} has a level that is empty, or starts or ends with a space")
    if any(segment in (".", "..") for segment in segments):
        raise InputError(f"the meter id {meter!r} has '.' or '..' as a level")
    for character in meter:
        if not _is_allowed(character):
            raise InputError(f"the meter id {meter!r} contains {character!r}, which ids cannot hold")
    return meter


def make_id(name: str) -> str:
    """The nearest valid id to a free-form name, such as a column's header."""
    text = "".join(character if _is_allowed(character) else "_" for character in " ".join(name.split()))
    segments = [segment.strip() for segment in text[:MAX_ID_LENGTH].split("/", MAX_ID_DEPTH - 1)]
    kept = [segment.replace("/", "_") for segment in segments if segment not in ("", ".", "..")]
    return "/".join(kept) or "meter"


def check_site(site: str) -> str:
    if "/" in check_id(site):
        raise InputError(f"{site!r} is not a site: that is the part of an id before its first slash")
    return site


def pattern_of(text: str) -> re.Pattern[str]:
    """Its `match` takes the ids that read like this, where `*` stands for any text, slashes too."""
    return re.compile(translate(re.sub(r"[?\[]", r"[\g<0>]", text)))


def as_text(text: str) -> str:
    """For a spreadsheet, which would run a cell that begins like a formula."""
    return f"'{text}" if re.match(r"\s*[=+\-@]|[\t\r]", text) else text


def site_of(meter: str) -> str:
    site, slash, _ = meter.partition("/")
    return site if slash else DEFAULT_SITE


def groups_of(meter: str) -> list[str]:
    """Every proper prefix of the id, outermost first."""
    segments = meter.split("/")
    return ["/".join(segments[:depth]) for depth in range(1, len(segments))]
