"""A table of loads, wide or long, as channels."""

import numpy as np
from numpy.typing import NDArray

from ..domain.account import WARNING, Account
from ..domain.errors import InputError
from ..domain.grid import DAY_S
from . import intervals, words
from .accounting import give_account
from .channels import Channel
from .factors import apply_factors
from .kinds import guess_units, is_log, settle_kinds
from .marks import Marks
from .mending import counted, signed, thinned, with_omitted_zeros
from .options import FileOptions, Note, Stamps
from .placing import place_sources
from .relations import relate
from .rows import Repeats, Series, find_keys, split_series
from .sources import find_sources
from .table import Table
from .timeline import Timeline, find_timeline
from .units import KWH, WATT


def read_channels(
    table: Table, zone: str | None, options: FileOptions, note: Note, account: Account | None = None
) -> list[Channel]:
    """First what each column is, then how the columns relate, and only then what the meters are."""
    account = account or Account()
    timeline = find_timeline(table, zone, options, note)
    keys = find_keys(timeline)
    if (shorter := timeline.without_summaries(keys.series, note)) is not timeline:
        timeline, keys = shorter, find_keys(shorter)
    spacing = _spacing(timeline, keys.series)
    on_change = "last changed" in timeline.table.folded  # Home Assistant's history
    are_samples = on_change or not spacing.is_regular

    all_series = split_series(keys.series, timeline.utc_s(keys.series, lambda _: None))
    marks = Marks(timeline.table, timeline.columns | set(keys.columns), options)
    sources, others = find_sources(timeline, keys, marks, all_series, options, note)
    settle_kinds(sources, all_series, are_samples, timeline.table, options, note)
    has_units = any(source.unit for source in sources)
    apply_factors(sources, marks, all_series, options, note)
    shown = None if options.split or options.by_name else relate(sources, all_series, note)
    placed = place_sources(sources, all_series, has_units, options, note)
    guess_units([source for source, _ in placed], all_series, is_log(timeline.table, are_samples), options, note)
    give_account(account, timeline, keys, marks, placed, sources, others, note)

    sampled = {"counter", "power"} if are_samples else {"counter"}
    has_intervals = any(source.kind not in sampled and not source.checks for source, _ in placed)
    is_billed = has_units or (len(placed) > 1 and len({place.meter for _, place in placed}) == 1)
    account.stamps = _stamps(timeline, spacing, is_billed, shown, options, note) if has_intervals else "instant"
    ends = account.stamps == "end"
    time_s = timeline.utc_s(keys.series, note, ends=ends)
    if has_intervals and spacing.is_regular:
        time_s = intervals.snap(time_s, spacing.step_s)
    all_series = split_series(keys.series, time_s)
    spans = [_spans(series, timeline, spacing, ends) for series in all_series] if has_intervals else []

    repeats, channels = Repeats(timeline), []
    for source, place in placed:
        series, is_sampled = all_series[source.series], source.kind in sampled or bool(source.checks)
        values = repeats.settle(series, source.values, keep_last=is_sampled) / (source.unit or KWH).per_kilo
        is_export = place.sign * source.sign < 0 and not place.is_by_hand  # by its name, and not by a factor
        if is_export and (values < 0).any() and not (values > 0).any():
            values = -values  # the file already counts export as negative
        start_s, seconds = (series.time_s, None) if is_sampled else spans[source.series]
        flags = source.estimated[series.rows[series.firsts]]
        channel = Channel(*place[:3], source.kind, start_s, seconds, values, flags, on_change, bool(source.checks))
        if source.kind == "counter":
            channel = counted(channel, source, timeline.wall_s[series.rows[series.firsts]], options, note)
        elif source.unit == WATT and not is_sampled and not options.by_name:
            channel = signed(channel, source, note)
        if timeline.seconds is None and not options.by_name:
            channel = thinned(channel, source, ends, len(sources) > len(all_series), note)
        channels.append(channel)
    repeats.report(note)
    _describe_lengths(channels, spacing, note)
    return with_omitted_zeros(channels, placed, note)


def _spacing(timeline: Timeline, series: NDArray[np.int64]) -> intervals.Spacing:
    if timeline.seconds is not None and np.nan_to_num(timeline.seconds).max() > 0:
        return intervals.Spacing(float(np.median(timeline.seconds[timeline.seconds > 0])), True)
    order = np.lexsort((timeline.wall_s, series))
    gaps_s = np.diff(timeline.wall_s[order])[np.diff(series[order]) == 0]
    if not (gaps_s > 0).any() and timeline.seconds is None:
        raise InputError("there is only one time, which does not tell how long an interval is")
    return intervals.find_spacing(gaps_s[gaps_s > 0]) if (gaps_s > 0).any() else intervals.Spacing(3600, True)


def _stamps(
    timeline: Timeline,
    spacing: intervals.Spacing,
    is_billed: bool,
    shown: Stamps | None,
    options: FileOptions,
    note: Note,
) -> Stamps:
    step_s, wall_s = spacing.step_s, timeline.wall_s
    headings = words.fold(timeline.name), *(words.fold(cell) for row in timeline.table.title for cell in row)
    fills_days = intervals.fills_days_as_ends(wall_s, step_s)
    is_utc_days = (wall_s - timeline.offset_s)[wall_s.argmin()] % DAY_S == 0
    stamps: Stamps
    if options.stamps:
        stamps, reason = options.stamps, ""
    elif timeline.role:
        stamps, reason = "end" if timeline.role == "end" else "start", ", as the header says"
    elif shown == "end":
        stamps, reason = "end", ", as each value is the counter's rise up to its stamp"
    elif any(words.ENDS_IN_TITLE.search(text) for text in headings):
        stamps, reason = "end", ", as is usual under these headings"
    elif _reaches_flux_stop(timeline):
        stamps, reason = "end", ", as in Flux's aggregateWindow"
    elif intervals.are_last_moments(wall_s, step_s):
        stamps, reason = "end", ", as each is just before a full interval"
    elif (timeline.has_hour_24 and wall_s.min() % DAY_S) or (fills_days and is_billed and not is_utc_days):
        stamps, reason = "end", ", as the days close at midnight"
    else:
        stamps, reason = "start", ""
        if not shown and (fills_days or (is_billed and step_s < 3600 and wall_s.min() % DAY_S == step_s)):
            note(f"{WARNING}the first stamp is one interval after midnight: if stamps are ends, pass --stamps end")
    note(f"stamps are interval {stamps}s{reason}" + ("" if options.stamps else " (--stamps overrides this)"))
    return stamps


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


def _describe_lengths(channels: list[Channel], spacing: intervals.Spacing, note: Note) -> None:
    lengths_s = {id(channel.seconds): channel.seconds for channel in channels if channel.seconds is not None}
    if not lengths_s:
        note("each stamp is the instant of its reading")
    elif not spacing.is_regular:
        note("the times are irregular, so each interval reaches to its neighbour")
    else:
        distinct_s = np.unique(np.concatenate(list(lengths_s.values())))
        shown_s = distinct_s if len(distinct_s) <= 3 else [spacing.step_s]
        note(f"intervals last {' or '.join(map(intervals.describe, shown_s))}")
