"""What a quantity is, from a name that a user or a script's author chose: `Total_in`, `grid_power`, `E1`."""

import re
from functools import lru_cache

from .payloads.units import ENERGY_PER_KWH, POWER_PER_KW, divisor
from .terms import Term

MAX_NAME = 120


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_POWER = _words("power apower pwr watt watts w kw leistung wirkleistung vermogen puissance currently")
_ENERGY = _words("energy energie kwh wh zaehlerstand zählerstand")
_IN = _words("in import imported consumed consumption delivered forward bezug verbrauch")
_OUT = _words("out export exported returned return ret produced supplied reverse einspeisung lieferung feedin")
_DAILY = _words("today daily day")
_PLAIN = _words(
    "total sum active act real curr cur current actual now aktuell aktuelle momentan gesamt ab all net counter "
    "grid house home main mains meter site electricity electric sensor usage p e"
)
_OTHER = _words(
    "apparent reactive aprt factor pf va var kva kvar varh kvarh max min maximum minimum peak avg average limit "
    "yesterday period last previous hourly week weekly month monthly year yearly cost price gas rain "
    "forecast failure failures outage behavior threshold alarm signal tx level time uptime flow direction "
    "mode state status type source calibration precision voltage frequency temperature"
)
_UNITS = {"w": "W", "kw": "kW", "wh": "Wh", "kwh": "kWh"}
_OBIS = re.compile(r"(?<!\d)(1|2|16)[._-]([78])[._-](\d)(?!\d)")
_PART = re.compile(
    r"\b(?:(?:l|p|phase) ?(?P<phase>[123])|(?:phase )?(?P<letter>[abc])|(?:t|tariff?) ?(?P<tariff>\d)"
    r"|(?P<rate>ht|nt)|(?:(?:ch|channel|ct|l) )?(?P<number>\d\d?)|(?P<side>left|right))\b"
)


@lru_cache(maxsize=4096)
def term_of(name: str, unit: str | None = None, energy_unit: str = "kWh") -> tuple[Term, float] | None:
    """The term and its divisor, or None if the name is not that of an active power or of a counter of it."""
    if len(name) > MAX_NAME:
        return None
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", _OBIS.sub(_spell_obis, name).replace("kWh", "kwh")).lower()
    text = " ".join(re.findall(r"[^\W\d_]+|\d+", text))
    is_symbol = bool(re.fullmatch(r"[pe]( (l )?\d+| in| out| total)?", text))
    if is_symbol:
        text = ("power" if text[0] == "p" else "energy") + text[1:]
    parts = list(_PART.finditer(text))
    part = parts[-1] if parts else None
    words = (text[: part.start()] + text[part.end() :] if part else text).split()
    if _OTHER.intersection(words):
        return None
    subject = " ".join(word for word in words if word not in _POWER | _ENERGY | _IN | _OUT | _DAILY | _PLAIN)
    unit = unit or next((_UNITS[word] for word in words if word in _UNITS), None)
    quantity = next((word for word in reversed(words) if word in _POWER | _ENERGY), None)  # `energy_monitor_power`
    if unit is None and quantity in _POWER and not _DAILY.intersection(words):
        unit = "W"
    elif unit is None and (_ENERGY.intersection(words) or (not subject and (_IN | _OUT | {"total"}) & set(words))):
        unit = energy_unit
    if not unit or not (measure := measure_of(unit)):
        return None
    term, per_k = measure
    sign, feed = -1 if _OUT.intersection(words) else 1, "daily" if _DAILY.intersection(words) else ""
    return Term(term.kind, name, sign, _part(part) if part else "", subject, feed), per_k


def measure_of(unit: str) -> tuple[Term, float] | None:
    """A nameless term of the kind that the unit implies, and its divisor."""
    for term, units in ((Term("power", ""), POWER_PER_KW), (Term("counter", ""), ENERGY_PER_KWH)):
        try:
            return None if "/" in unit else (term, divisor(unit, units))
        except ValueError:
            continue
    return None


def _spell_obis(code: re.Match[str]) -> str:
    tariff = "" if code[3] == "0" else f"t{code[3]}"
    return f" {'power' if code[2] == '7' else 'energy'} {'out' if code[1] == '2' else 'in'} {tariff} "


def _part(found: re.Match[str]) -> str:
    text = found[found.lastindex or 0]
    number = {"a": "1", "b": "2", "c": "3", "ht": "1", "nt": "2", "left": "1", "right": "2"}.get(text, text)
    return {"phase": "l", "letter": "l", "tariff": "t", "rate": "t"}.get(found.lastgroup or "", "") + number
