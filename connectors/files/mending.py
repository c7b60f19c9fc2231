"""What a table's channel needs before it is laid onto slots: its resets, wrong signs and empty cells understood."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..devices.unsigned import without_unsigned
from ..domain.account import WARNING
from ..domain.grid import DAY_S
from . import intervals
from .channels import Channel
from .daily import daily_resets, without_resets
from .options import FileOptions, Note
from .placing import Placed
from .sources import Source


def counted(channel: Channel, source: Source, wall_s: NDArray[np.float64], options: FileOptions, note: Note) -> Channel:
    """An estimated reading makes an estimate of the steps on both its sides. A daily counter is made to go on."""
    assert channel.estimated is not None
    flags = channel.estimated | np.append(channel.estimated[1:], False)
    known = ~np.isnan(channel.values)
    time_s, values = channel.time_s[known], channel.values[known]
    if not source.is_daily or not len(resets := daily_resets(time_s, values)):
        return replace(channel, estimated=flags)
    step_s, is_begun = float(np.median(np.diff(time_s))), np.median(values[resets]) > np.median(np.diff(values)) / 3
    at_midnight = is_begun and step_s >= 300 and (wall_s[known][resets] % DAY_S == 0).all()
    values, guessed = without_resets(values, resets)
    flags = flags[known] | guessed
    if options.stamps == "start" or (at_midnight and not options.stamps):
        note(f"{source.title!r} counts to the end of the interval that begins at its stamp (--stamps overrides this)")
        time_s = time_s + step_s
        if (time_s[resets[0]] - time_s[0]) % DAY_S == 0:  # so its first reading is a day's first
            time_s, values, flags = (
                np.append(time_s[0] - step_s, time_s),
                np.append(values[0] - channel.values[known][0], values),
                np.append(False, flags),
            )
    return replace(channel, time_s=time_s, values=values, estimated=flags)


def signed(channel: Channel, source: Source, note: Note) -> Channel:
    values = without_unsigned(channel.values)
    if values is channel.values:
        return channel
    note(
        f"{WARNING}{source.title!r} has values up to {np.nanmax(channel.values):,.0f} kW that are negative power sent "
        "without a sign, and they are unknown: correct the device or the file"
    )
    return replace(channel, values=values)


def thinned(channel: Channel, source: Source, ends: bool, is_wide: bool, note: Note) -> Channel:
    """A column that is filled only in every few rows has a longer interval than its table."""
    known = ~np.isnan(channel.values)
    if not 3 <= known.sum() <= (len(known) + 1) / 2 or channel.estimated is None:
        return channel
    thin = replace(
        channel, time_s=channel.time_s[known], values=channel.values[known], estimated=channel.estimated[known]
    )
    spacing = intervals.find_spacing(gaps_s := np.diff(thin.time_s))
    is_even = (gaps_s == spacing.step_s).mean() >= 0.8 and known.sum() > 3 and np.diff(np.flatnonzero(known)).min() > 1
    if channel.seconds is None:
        return thin if is_even or (is_wide and channel.kind == "power" and not channel.on_change) else channel
    if not is_even or spacing.step_s > 3600 or 3600 % spacing.step_s:
        return channel
    note(f"{source.name!r} has a value only every {intervals.describe(spacing.step_s)}, which is taken as its interval")
    start_s = thin.time_s + channel.seconds[known] - spacing.step_s if ends else thin.time_s
    return replace(thin, time_s=start_s, seconds=np.full(len(start_s), spacing.step_s))


def with_omitted_zeros(channels: list[Channel], placed: list[Placed], note: Note) -> list[Channel]:
    """Some exports give only the direction in which energy flowed. Such a register is often empty, and never 0."""
    exporting = {channel.meter for channel in channels if channel.sign < 0}
    sides: dict[tuple[str, int], list[int]] = {}
    for index, channel in enumerate(channels):
        if channel.meter in exporting and channel.seconds is not None:
            sides.setdefault((channel.meter, channel.sign), []).append(index)
    known_s = {
        side: np.unique(np.concatenate([channels[i].time_s[~np.isnan(channels[i].values)] for i in own]))
        for side, own in sides.items()
    }
    zeros = []
    for (meter, sign), own in sides.items():
        if (meter, -sign) not in sides or any((channels[index].values == 0).any() for index in own):
            continue
        empty_s = np.setdiff1d(known_s[meter, -sign], known_s[meter, sign])
        # A register that drops out for a while leaves one hole, and one that rests leaves several or takes turns.
        holes = len(np.unique(np.searchsorted(known_s[meter, sign], empty_s)))
        if len(empty_s) < max(4, len(known_s[meter, -sign]) / 10) or (
            holes < 2 and len(empty_s) < len(known_s[meter, -sign])
        ):
            continue
        note(f"{placed[own[0]][0].name!r} is never 0, so it is taken as 0 where only the other direction has a value")
        for other in (channels[index] for index in sides[meter, -sign]):
            assert other.seconds is not None
            if (rows := np.isin(other.time_s, empty_s)).any():
                values = np.zeros(rows.sum())
                for part in dict.fromkeys(channels[index].part for index in own):
                    zeros.append(
                        Channel(meter, part, sign, "interval", other.time_s[rows], other.seconds[rows], values)
                    )
    return channels + zeros
