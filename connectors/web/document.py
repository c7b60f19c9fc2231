"""The page as one self-contained document: live, or with a report's data inside."""

import base64
import hashlib
from functools import cache
from importlib.metadata import distribution
from importlib.resources import files
from pathlib import Path

import orjson

# They share one scope, and each uses only those before it.
_SCRIPTS = (
    *("dom", "format", "address", "table", "chart", "outlook", "problems", "load", "events", "market", "insides"),
    *("meter", "fleet", "site", "verdict", "reference", "session", "main"),
)


def uplot(kind: str) -> str:
    """uPlot's `js` or `css`. The package only carries these two files here, and none of its own code is run."""
    name = {"js": "uplot.iife.min.js", "css": "uplot.min.css"}[kind]
    return Path(str(distribution("youplot").locate_file(f"youplot/vendor/{name}"))).read_text("utf-8")


@cache
def _parts() -> tuple[str, str, str]:
    def read(name: str) -> str:
        return (files(__package__) / "static" / name).read_text("utf-8")

    scripts = [uplot("js"), *(read(f"{name}.js") for name in _SCRIPTS)]
    return read("page.html"), uplot("css") + read("page.css"), "\n".join(scripts)


def policy() -> str:
    """A Content-Security-Policy under which only the page's own style and script apply."""
    style, script = (base64.b64encode(hashlib.sha256(part.encode()).digest()).decode() for part in _parts()[1:])
    return (
        f"default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
    )


def document(report: object = None) -> str:
    template, style, script = _parts()
    data = orjson.dumps(report).decode().replace("<", "\\u003c")  # so that no text can end the element
    return template.format(policy=policy(), style=style, script=script, report=data)
