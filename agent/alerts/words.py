"""Figures as an alert's text gives them."""

from datetime import datetime

from ...connectors.domain.grid import DAY_S, Grid


def power(kw: float) -> str:
    value, unit = (1000 * kw, "W") if abs(kw) < 0.9995 else (kw, "kW")
    return f"{value:,.0f} {unit}" if abs(value) >= 99.95 else f"{round(value, 2) + 0:.3g} {unit}"


def duration(seconds: float) -> str:
    unit, length_s = ("day", DAY_S) if seconds >= 2 * DAY_S else ("hour", 3600) if seconds >= 3600 else ("minute", 60)
    return counted(round(seconds / length_s), unit)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def local(grid: Grid, time_s: float) -> str:
    moment = datetime.fromtimestamp(time_s, grid.zone)
    return f"{moment:%a} {moment.day} {moment:%b %H:%M}"
