"""The demo in a terminal."""

import math
from collections.abc import Iterable
from datetime import UTC, datetime

import numpy as np
from rich import box
from rich.console import Group, RenderableType
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from ....connectors.domain.forecasts import COLUMNS, STATES
from .scene import Moment
from .simulator import Building

_BARS = " ▁▂▃▄▅▆▇█"
_PAST, _AHEAD = "cyan", "dark_orange"
_LOW, _HIGH = COLUMNS.index("q10"), COLUMNS.index("q90")
_AXIS_WIDTH = 8
_OTHER_LINES = 9  # of the screen, besides the chart and the meters


def describe(building: Building, moment: Moment) -> str:
    """One plain line."""
    ahead_kw = moment.ahead_kw[:, :, 0].sum(axis=0)
    return (
        f"{_clock(moment):%a %Y-%m-%d %H:%M}  simulated load {moment.actual_kw[-1].sum():5.2f} kW"
        f"  forecast for {len(building.meters)} meters: next slot {ahead_kw[0]:5.2f} kW, peak {ahead_kw.max():5.2f} kW"
    )


def render(building: Building, moment: Moment, footer: str, width: int, height: int) -> RenderableType:
    chart_lines = min(max(height - _OTHER_LINES - len(building.meters), 4), 12)
    time_s = moment.forecasts.start_s
    heading = Text.assemble(
        (" metercast demo ", "bold reverse"),
        "  a simulated building  ",
        (f"{_clock(moment):%a %d %b %H:%M}", "bold"),
        f"  {building.weather_at(time_s)[0]:.0f} °C",
        (f"  model {moment.forecasts.model}", "dim"),
        no_wrap=True,
    )
    title = Text.assemble("Flats and desks: ", ("load", _PAST), " and ", ("forecast", _AHEAD))
    chart = Panel(_chart(moment, width - 4, chart_lines), title=title, title_align="left", border_style="dim")
    meters = _meters(building, moment, width, max(1, height - chart_lines - _OTHER_LINES + 2))
    return Group(heading, chart, meters, Text(footer, no_wrap=True))


def _clock(moment: Moment) -> datetime:
    return datetime.fromtimestamp(moment.forecasts.start_s, UTC)


def _bars(values: Iterable[float], top: float, line: int = 0, lines: int = 1) -> str:
    """One line, counted from the bottom, of a bar chart."""
    eighths = (max(1, round(value / top * lines * 8)) - line * 8 for value in values)
    return "".join(_BARS[min(max(count, 0), 8)] for count in eighths)


def _chart(moment: Moment, width: int, lines: int) -> Text:
    ahead = moment.ahead_kw[:, :, 0].sum(axis=0)
    cell = 2 if width - _AXIS_WIDTH >= 6 * len(ahead) else 1
    room = max(1, (width - _AXIS_WIDTH) // cell - len(ahead))
    actual = moment.actual_kw.sum(axis=1)
    top = max(math.ceil(max(actual.max(), ahead.max())), 1)
    past = actual[-room:]
    text = Text(no_wrap=True, overflow="crop")
    for line in reversed(range(lines)):
        label = f"{top} kW" if line == lines - 1 else "0" if line == 0 else ""
        text.append(f"{label} ".rjust(_AXIS_WIDTH), "dim")
        text.append(_bars(past.repeat(cell), top, line, lines).rjust(room * cell), _PAST)
        text.append(_bars(ahead.repeat(cell), top, line, lines) + "\n", _AHEAD)
    hours = moment.forecasts.step_s / 3600
    text.append(" " * _AXIS_WIDTH + f"−{room * hours:g} h".ljust(room * cell), "dim")
    text.append("now", "bold")
    text.append(f"+{len(ahead) * hours:g} h".rjust(len(ahead) * cell - 3), "dim")
    return text


def _meters(building: Building, moment: Moment, width: int, most: int) -> Table:
    is_wide = width >= 110
    shown = min(moment.ahead_kw.shape[1], max(4, (width - (64 if is_wide else 46)) // 2))
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1), border_style="dim")
    table.add_column("meter", no_wrap=True)
    table.add_column(Text.assemble(("load".ljust(shown), _PAST), ("forecast", _AHEAD)), no_wrap=True)
    for name in ("next W", "80% range", "gain*"):
        table.add_column(name, justify="right", no_wrap=True)
    if is_wide:
        table.add_column("uses", no_wrap=True, style="dim")
    vacant = building.vacant(moment.forecasts.start_s)
    rows = zip(building.meters[:most], moment.ahead_kw, moment.actual_kw.T, moment.gains(), moment.rows, strict=False)
    for meter, ahead, actual, gain, row in rows:
        top = max(float(actual.max()), float(ahead[:, 0].max()), 1e-3)
        cells: list[RenderableType] = [
            Text.assemble(meter.rpartition("/")[2], (" away" if meter == vacant else "     ", "magenta")),
            Text.assemble(
                (_bars(actual[-shown:], top).rjust(shown), _PAST), (_bars(ahead[:shown, 0], top), _AHEAD), no_wrap=True
            ),
            Text(f"{ahead[0, 0] * 1000:.0f}", "bold"),
            f"{ahead[0, _LOW] * 1000:.0f}–{ahead[0, _HIGH] * 1000:.0f}".rjust(9),
            Text(f"{round(gain * 100):+d}%" if np.isfinite(gain) else "", "green" if gain >= 0.005 else "dim"),
        ]
        table.add_row(*cells, *([_reason(moment, row)] if is_wide else []))
    table.caption = "* in next-slot RMSE over persistence, in the last 7 days"
    table.caption_justify = "right"
    return table


def _reason(moment: Moment, row: int) -> Text:
    reasons = {name: values[row] for name, values in moment.forecasts.reasons.items() if np.isfinite(values[row])}
    weights = {name.removeprefix("weight_"): value for name, value in reasons.items() if name.startswith("weight_")}
    if weights:
        expert = max(weights, key=lambda name: weights[name])
        return Text(f"{expert.replace('_', '-')} {weights[expert]:.0%}")
    state = STATES[int(reasons["state"])] if "state" in reasons else moment.forecasts.model
    return Text(f"{state}, lag {reasons['lag']:.0f}" if "lag" in reasons else state)
