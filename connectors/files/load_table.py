"""A table of loads, wide or long, as channels."""

from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ..domain.errors import InputError, listed
from ..domain.grid import DAY_S
from . import intervals, words
from .channels import Channel
from .kinds import settle_kinds
from .options import FileOptions, Note
from .registers import Label, Place, place_all
from .rows import Keys, Repeats, Series, find_keys, split_series
from .sources import Source, find_sources, flagged_rows
from .table import Table
from .timeline import Timeline, find_timeline
from .units import KWH


def read_channels(table: Table, zone: str | None, options: FileOptions, note: Note) -> list[Channel]:
    timeline = find_timeline(table, zone, options, note)
    keys = find_keys(timeline)
    order = np.lexsort((timeline.wall_s, keys.series))
    gaps_s = np.diff(timeline.wall_s[order])[np.diff(keys.series[order]) == 0]
    if not (gaps_s > 0).any() and timeline.seconds is None:
        raise InputError("there is only one time, which does not tell how long an interval is")
    spacing = intervals.find_spacing(gaps_s[gaps_s > 0]) if (gaps_s > 0).any() else intervals.Spacing(3600, True)
    if timeline.seconds is not None and np.nan_to_num(timeline.seconds).max() > 0:
        spacing = intervals.Spacing(float(np.median(timeline.seconds[timeline.seconds > 0])), True)
    on_change = "last changed" in timeline.table.folded  # Home Assistant's history
    are_samples = on_change or not spacing.is_regular

    all_series = split_series(keys.series, timeline.utc_s(keys.series, lambda _: None))
    sources = find_sources(timeline, keys, all_series, options, note)
    has_units = any(source.unit for source in sources) or bool(options.unit)
    sources = settle_kinds(sources, all_series, are_samples, timeline.table, options, note)
    places = place_all([Label(s.owner, s.name, has_units, s.kind) for s in sources])
    if spare := [source.title for source, place in zip(sources, places, strict=True) if not place]:
        note(f"left out {listed(spare)}, which the meter's other registers cover (--column chooses)")
    placed = [(source, place) for source, place in zip(sources, places, strict=True) if place]
    placed = _without_blank_registers(placed, all_series, note)
    _describe_meters(timeline, keys, placed, note)

    sampled = {"counter", "power"} if are_samples else {"counter"}
    has_intervals = any(source.kind not in sampled for source, _ in placed)
    ends = has_intervals and _are_ends(timeline, spacing, has_units, options, note)
    time_s = timeline.utc_s(keys.series, note, ends=ends)
    if has_intervals and spacing.is_regular:
        time_s = intervals.snap(time_s, spacing.step_s)
    all_series = split_series(keys.series, time_s)
    spans = [_spans(series, timeline, spacing, ends) for series in all_series] if has_intervals else []
    _describe_lengths([seconds for _, seconds in spans], spacing, note)

    repeats, estimated = Repeats(timeline), flagged_rows(timeline.table, words.ESTIMATED)
    channels = []
    for source, (meter, part, sign) in placed:
        series, is_sampled = all_series[source.series], source.kind in sampled
        values = repeats.settle(series, source.values, keep_last=is_sampled) / (source.unit or KWH).per_kilo
        if sign < 0 and source.kind != "counter" and (values < 0).any() and not (values > 0).any():
            values = -values  # the file already counts export as negative
        start_s, seconds = (series.time_s, None) if is_sampled else spans[source.series]
        flags = estimated[series.rows[series.firsts]]
        channels.append(Channel(meter, part, sign, source.kind, start_s, seconds, values, flags, on_change))
    repeats.report(note)
    return channels


def _without_blank_registers(
    placed: list[tuple[Source, Place]], all_series: list[Series], note: Note
) -> list[tuple[Source, Place]]:
    """Exports have a column for feed-in whether or not the customer has panels."""
    is_blank = [np.isnan(source.values[all_series[source.series].rows]).all() for source, _ in placed]
    importing = {
        place.meter for (_, place), blank in zip(placed, is_blank, strict=True) if place.sign > 0 and not blank
    }
    unused = [blank and place.meter in importing for (_, place), blank in zip(placed, is_blank, strict=True)]
    if any(unused):
        note(f"left out {listed(source.title for source, _ in compress(placed, unused))}, which have no values")
    return [pair for pair, is_unused in zip(placed, unused, strict=True) if not is_unused]


def _are_ends(
    timeline: Timeline, spacing: intervals.Spacing, has_units: bool, options: FileOptions, note: Note
) -> bool:
    step_s, wall_s = spacing.step_s, timeline.wall_s
    headings = words.fold(timeline.name), *(words.fold(cell) for row in timeline.table.title for cell in row)
    fills_days = intervals.fills_days_as_ends(wall_s, step_s)
    is_utc_days = (wall_s - timeline.offset_s)[wall_s.argmin()] % DAY_S == 0
    stamps: str
    if options.stamps:
        stamps, reason = options.stamps, ""
    elif timeline.role:
        stamps, reason = timeline.role, ", as the header says"
    elif any(words.ENDS_IN_TITLE.search(text) for text in headings):
        stamps, reason = "end", ", as is usual under these headings"
    elif _reaches_flux_stop(timeline):
        stamps, reason = "end", ", as in Flux's aggregateWindow"
    elif intervals.are_last_moments(wall_s, step_s):
        stamps, reason = "end", ", as each is just before a full interval"
    elif (timeline.has_hour_24 and wall_s.min() % DAY_S) or (fills_days and has_units and not is_utc_days):
        stamps, reason = "end", ", as the days close at midnight"
    else:
        stamps, reason = "start", ", though they would fill whole days as ends" if fills_days else ""
    note(f"stamps are interval {stamps}s{reason}" + ("" if options.stamps else " (--stamps overrides this)"))
    return stamps == "end"


def _reaches_flux_stop(timeline: Timeline) -> bool:
    """A Flux range excludes its `_stop`, so only the end of a window can have that time."""
    table, last = timeline.table, int(timeline.wall_s.argmax())
    cells = [table.cell(table.names.index(name), last) for name in ("_time", "_stop") if name in table.names]
    return len(cells) == 2 and cells[0] == cells[1]


def _spans(
    series: Series, timeline: Timeline, spacing: intervals.Spacing, ends: bool
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The start and length of each row."""
    if timeline.seconds is not None:
        seconds = intervals.lengths_from_ends(
            series.time_s, timeline.seconds[series.rows[series.firsts]], spacing.step_s
        )
    else:
        if len(series.time_s) > 8:  # meters of one long table may differ
            spacing = intervals.find_spacing(np.diff(series.time_s))
        seconds = intervals.lengths_from_spacing(series.time_s, spacing, ends)
    return (series.time_s - seconds if ends else series.time_s), seconds


def _describe_lengths(lengths_s: list[NDArray[np.float64]], spacing: intervals.Spacing, note: Note) -> None:
    if lengths_s and not spacing.is_regular:
        note("the times are irregular, so each interval reaches to its neighbour")
    elif lengths_s:
        distinct_s = np.unique(np.concatenate(lengths_s))
        shown_s = distinct_s if len(distinct_s) <= 3 else [spacing.step_s]
        note(f"intervals last {' or '.join(map(intervals.describe, shown_s))}")


def _describe_meters(timeline: Timeline, keys: Keys, placed: list[tuple[Source, Place]], note: Note) -> None:
    terms: dict[str, list[str]] = {}
    for source, place in placed:
        terms.setdefault(place.meter, []).append(
            f"{'+' if place.sign > 0 else '-'} {(source.name if source.owner in place.meter else source.title)!r}"
        )
    by = f", meters in {listed(timeline.table.names[index] for index in keys.meter)}" if keys.meter else ""
    note(f"a table of {len(timeline.table):,} rows, with times in {timeline.name}{by}")
    sums = [(meter, signed) for meter, signed in terms.items() if len(signed) > 1 or signed[0][0] == "-"]
    for meter, signed in sums[:3]:
        note(f"{meter!r} is {' '.join(signed).removeprefix('+ ')}")
    if len(sums) > 3:
        note(f"{len(sums) - 3} more meters are such sums")
