"""History from an InfluxDB query, in a shape that the file reader understands."""

import json
import re
from contextlib import closing
from typing import Any

import pandas as pd

from ..domain.errors import InputError, UnavailableError
from ..files import limits
from ..files.units import is_unit
from .client import Answer, InfluxServer, InfluxSettings

_TIMEOUT_S = 600
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|--[^\n]*|/\*.*?\*/""", re.DOTALL)
_NO_ROWS = "the query gave no rows: check the bucket, the names and the range of time"


def query_history(settings: InfluxSettings, query: str) -> pd.DataFrame | bytes:
    """A SELECT is InfluxQL and gives a table. Anything else is Flux, and gives annotated CSV."""
    bare = _QUOTED.sub(" ", query).strip().removesuffix(";")
    is_select = re.match(r"select\b", bare, re.IGNORECASE)
    if is_select and re.search(r";|\binto\b", bare, re.IGNORECASE):
        raise InputError("the query must be one SELECT, without INTO")
    with closing(InfluxServer(settings, _TIMEOUT_S)) as server:
        try:
            server.connect()
            if is_select:
                return _influxql(server, query)
            if server.generation != 2:
                raise InputError(
                    f"{settings.url} is InfluxDB {server.generation}: the query must be an InfluxQL SELECT"
                )
            return _flux(server, query)
        except UnavailableError as error:
            raise InputError(str(error)) from None


def _checked(server: InfluxServer, answer: Answer) -> str:
    if answer.status != 200:
        raise server.unavailable(answer)
    return answer.text


def _flux(server: InfluxServer, query: str) -> bytes:
    body = {"query": query, "dialect": {"annotations": ["group", "datatype", "default"]}}
    answer = server.request("POST", "/api/v2/query", body, org=server.settings.org)
    text = _checked(server, answer)
    if failure := re.search(r"^,error,reference\s+(.*)", text, re.MULTILINE):  # it may follow good rows
        raise InputError(server.describe(answer._replace(text=failure[1])))
    if not text.strip():
        raise InputError(_NO_ROWS)
    return text.encode()


def _influxql(server: InfluxServer, query: str) -> pd.DataFrame:
    database, _, policy = server.settings.bucket.partition("/")
    # In chunks, or the server's max-row-limit would cut the answer short.
    answer = server.request("GET", "/query", db=database, rp=policy, q=query, chunked="true")
    limits.check_json(_checked(server, answer))
    try:
        chunks = [json.loads(line) for line in answer.text.split("\n") if line.strip()]
        results = [result for chunk in chunks for result in chunk.get("results", [chunk])]
        failure = next((result["error"] for result in results if "error" in result), None)
        frames = [_frame(series) for result in results for series in result.get("series", ())]
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"this is not the answer to a query: {server.describe(answer)}") from None
    if failure:
        raise InputError(server.describe(answer._replace(text=str(failure))))
    if results and results[-1].get("partial"):
        raise InputError("InfluxDB cut its answer short: query a shorter time, or use GROUP BY time(...)")
    if not sum(map(len, frames)):
        raise InputError(_NO_ROWS)
    limits.check_shape(sum(map(len, frames)), len({name for frame in frames for name in frame}))
    return pd.concat(frames, ignore_index=True)


def _frame(series: dict[str, Any]) -> pd.DataFrame:
    """A series is named by its tags, or else by its measurement, which in Home Assistant is the unit."""
    frame = pd.DataFrame(series.get("values", []), columns=series["columns"])
    name, tags = series["name"], "/".join(filter(None, series.get("tags", {}).values()))
    if is_unit(name):
        frame["unit"] = name
    if tags:
        frame["meter"] = tags
    elif not is_unit(name):
        frame["name"] = name
    return frame
