"""Documents and numbers from payloads."""

import json
import math
import re

import orjson

from .rejected import Rejected

MAX_DEPTH = 16

_NO_VALUE = re.compile(
    r"-*|\?+|#?n[/.]?a\.?|null|none|nil|undefined|unknown|unavailable|not[ _]available|no[ _]?(?:data|value)"
    r"|invalid|err(?:or)?|offline|ovf|[-+]?(?:nan|inf)\b.*|[-+]?1\.#(?:ind|inf|qnan)0*"
)
_ON = frozenset(("on", "true", "yes", "online", "occupied", "detected", "home", "present", "connected"))
_OFF = frozenset(("off", "false", "no", "offline", "unoccupied", "clear", "not_home", "away", "disconnected", "lost"))
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_STRING_OR_C_NAN = re.compile(r'("(?:[^"\\]|\\.)*+"?)|[-+]?\b(?:nan|inf|infinity|none)\b', re.IGNORECASE | re.DOTALL)


def parse_document(payload: bytes) -> object:
    """JSON, in which NaN and its kin are read as null. A payload that is no object or list may be bare text."""
    if len(payload) > 2 * MAX_DEPTH and payload.count(b"{") + payload.count(b"[") > MAX_DEPTH:
        _check_depth(payload)
    try:
        return orjson.loads(payload)
    except orjson.JSONDecodeError:
        text = payload.decode("utf-8-sig", "replace").strip("\0 \t\r\n")
    if not text.startswith(("{", "[")):
        return text
    try:
        return json.loads(_STRING_OR_C_NAN.sub(lambda found: found[1] or "null", text), parse_int=float)
    except (ValueError, RecursionError):
        raise Rejected("malformed", "the payload is not valid JSON") from None


def _check_depth(payload: bytes) -> None:
    depth = 0
    for bracket in _STRING.sub(b"", payload).translate(None, _NOT_BRACKETS):
        depth += 1 if bracket in b"[{" else -1
        if depth > MAX_DEPTH:
            raise Rejected("too_deep", f"the payload is nested more than {MAX_DEPTH} deep")


def parse_number(value: object) -> float:
    """A finite number, or NaN for any spelling of "no value". A list is summed."""
    if isinstance(value, float | int) and not isinstance(value, bool):
        return float(value) if -1e300 < value < 1e300 else math.nan
    if value is None:
        return math.nan
    if isinstance(value, list):
        return parse_number(sum(map(parse_number, value))) if value else math.nan
    if isinstance(value, str):
        text = value.strip().lower()
        try:
            if "_" not in text:
                return parse_number(float(text))
        except ValueError:
            pass
        if _NO_VALUE.fullmatch(text):
            return math.nan
    raise Rejected("bad_value", f"{repr(value)[:40]} is not a number")


def parse_state(value: object) -> float:
    """A number, where a truth value or a word such as `on` or `offline` is 1 or 0."""
    word = str(value).strip().lower() if isinstance(value, str | bool) else ""
    return 1.0 if word in _ON else 0.0 if word in _OFF else parse_number(value)
