"""The simple value templates of Home Assistant, read by pattern. None is ever evaluated."""

import re

_MAX_LENGTH = 500
_NUMBER = r"-?\d+(?:\.\d+)?(?:e-?\d+)?"
_STEP = re.compile(r"""\.get\(["']([^"']+)["'][^()]*\)|\.(\w+)|\[["']([^"']+)["']\]|\[(\d{1,6})\]""")
_SOURCE = re.compile(rf"(?:float|int)?[( ]*value(?P<json>_json)?(?P<path>(?:{_STEP.pattern})*+)")
# Defaults are dropped, since a missing value must not become 0.
_OPERATION = re.compile(
    rf"\s*(?:\)|(?P<operator>[*/])\s*(?P<factor>{_NUMBER})"
    r"|\|\s*(?:float|int|round|default|d|is_defined)\b(?:\([^()]*\))?"
    r"|if\s[^<>]*?(?:defined|none|None|value_json|is_number)\)?(?:\s+else\s+\S+)?$)"
)
_GUARDED = re.compile(
    r"\{%-?\s*if\s[^%<>]*%\}\s*(\{\{[^{}]*\}\})\s*(?:\{%-?\s*else\s*-?%\}([^%]*))?\{%-?\s*endif\s*-?%\}"
)


def read_template(template: str) -> tuple[str | None, float] | None:
    """The field that it picks, if any, and the factor that it applies; or None if it does more than that."""
    text = template.strip()
    if len(text) > _MAX_LENGTH:
        return None
    if (guarded := _GUARDED.fullmatch(text)) and "value" not in (guarded[2] or ""):
        text = guarded[1]
    if not (text.startswith("{{") and text.endswith("}}")):
        return None
    text = text[2:-2].strip("- \t\n")
    source = _SOURCE.match(text)
    if not source or (source["path"] and not source["json"]):
        return None
    factor, position = 1.0, source.end()
    while position < len(text):
        operation = _OPERATION.match(text, position)
        if not operation or (operation["factor"] and not float(operation["factor"])):
            return None
        if operation["factor"]:
            number = float(operation["factor"])
            factor = factor * number if operation["operator"] == "*" else factor / number
        position = operation.end()
    steps = ["".join(groups) for groups in _STEP.findall(source["path"])]
    field = "".join(f".{step}" if re.fullmatch(r"[\w:-]+", step) else f'["{step}"]' for step in steps)
    return field.removeprefix(".") or None, factor
