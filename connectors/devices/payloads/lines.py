"""InfluxDB line protocol, as Telegraf publishes it."""

import re
from typing import NamedTuple

from .rejected import Rejected

_NAME = r"(?:[^\\ ,=]|\\.)++"
_FIELD = rf'({_NAME})=("(?:[^"\\]|\\.)*+"|[^ ,"]++)'
_LINE = re.compile(
    rf"(?P<measurement>(?:[^\\ ,]|\\.)++)(?P<tags>(?:,{_NAME}={_NAME})*+)"
    rf" +(?P<fields>{_FIELD}(?:,{_FIELD})*+)(?: +(?P<time>-?\d{{1,19}}))?"
)
_FIELDS = re.compile(_FIELD)
_TAGS = re.compile(rf",({_NAME})=({_NAME})")
_ESCAPE = re.compile(r'\\([ ,="\\])')
_INTEGER = re.compile(r"-?\d+[iu]")


class Line(NamedTuple):
    tags: dict[str, str]
    document: dict[str, object]  # {measurement: {field: text}, "time": epoch}


def parse_lines(payload: bytes) -> list[Line]:
    """The valid lines. One bad line does not cost the rest of its batch."""
    texts = [text.strip() for text in payload.decode("utf-8-sig", "replace").split("\n")]
    matches = [_LINE.fullmatch(text) for text in texts if text and not text.startswith("#")]
    if not any(matches):
        raise Rejected("malformed", "the payload is not line protocol")
    return [_line(match) for match in matches if match]


def _line(match: re.Match[str]) -> Line:
    fields = {_unescape(key): _value(text) for key, text in _FIELDS.findall(match["fields"])}
    document: dict[str, object] = {"time": int(match["time"])} if match["time"] else {}
    tags = {_unescape(key): _unescape(text) for key, text in _TAGS.findall(match["tags"])}
    return Line(tags, document | {_unescape(match["measurement"]): fields})


def _value(text: str) -> object:
    if text.startswith('"'):
        return _unescape(text[1:-1])
    return text[:-1] if _INTEGER.fullmatch(text) else {"t": True, "f": False}.get(text.lower(), text)


def _unescape(text: str) -> str:
    return _ESCAPE.sub(r"\1", text)
