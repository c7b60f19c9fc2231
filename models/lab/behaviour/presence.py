"""Whether people are present, briefly away or long gone, in the past and in the slots to come."""

import numpy as np
import torch
from torch import Tensor

from ...core.recipe import SENSOR_INPUTS
from ...core.window import Window
from .stimuli import PRESENT

STATES = 3  # present, short absence, long absence
LONG_ABSENCE_H = 12
CELLS = 2 * 24  # open or closed day, and hour of the day
_ROUNDS = 8
_USUAL_AS_SLOTS = 0.5  # a cell's rate is drawn towards that of all cells as if by this many more slots


def busy_level(load: Tensor) -> Tensor:
    """The (meter,) load that parts the idle slots from the busy ones: two-means on (meter, slot) loads with gaps."""
    level = load.nanmean(1, keepdim=True)
    for _ in range(_ROUNDS):
        idle, busy = (torch.where(side, load, torch.nan).nanmean(1, True) for side in (load <= level, load > level))
        level = torch.where((idle + busy).isfinite(), (idle + busy) / 2, level)
    return level[:, 0]


def presence(window: Window, level: Tensor, slots: int) -> Tensor:
    """(meter, slot) 1 or 0 for the newest slots: by the sensor, or else by the load. NaN where both are unknown."""
    rows, columns = np.arange(len(level))[:, None], np.arange(window.spec.past - slots, window.spec.past)[None]
    occupants = window.tensor(window.around.sensed(SENSOR_INPUTS.index("occupancy"), rows, columns))
    load = window.load[:, -slots:]
    inferred = torch.where(load == load, (load > level[:, None]).float(), torch.nan)
    return torch.where(occupants == occupants, (occupants >= PRESENT).float(), inferred)


def past_states(present: Tensor, hour: int) -> Tensor:
    """Each slot's index among the STATES. A gap lengthens an absence."""
    columns = torch.arange(present.shape[1], device=present.device)
    away = columns - torch.where(present > 0, columns, -1).cummax(1).values
    return (away > 0).long() + (away >= LONG_ABSENCE_H * hour).long()


def change_rates(window: Window, present: Tensor) -> Tensor:
    """(meter, [arrival, leaving], cell): the chance that a slot differs from an absent, or present, one before it."""
    before, after = present[:, :-1], present[:, 1:]
    chances = torch.stack([before == 0, before == 1], 1) & (after == after)[:, None]
    events = torch.stack([chances, chances & (after != before)[:, None]]).float()
    counts = events.new_zeros(*events.shape[:-1], CELLS)
    tried, changed = counts.index_add_(-1, _cells(window, slice(1, window.spec.past)), events)
    # A kind of day not seen yet is like the other kind.
    either_tried, either_changed = tried + tried.roll(CELLS // 2, -1), changed + changed.roll(CELLS // 2, -1)
    tried, changed = torch.where(tried > 0, tried, either_tried), torch.where(tried > 0, changed, either_changed)
    usual = changed.sum(-1, True) / tried.sum(-1, True).clamp(min=1)
    return (changed + _USUAL_AS_SLOTS * usual) / (tried + _USUAL_AS_SLOTS)


def coming_states(window: Window, level: Tensor, rates: Tensor) -> Tensor:
    """(meter, lead, state) probabilities, by a Markov chain that starts from the latest known presence."""
    spec, long = window.spec, LONG_ABSENCE_H * window.spec.hour
    recent = presence(window, level, long)
    columns = torch.arange(long, device=recent.device)
    newest = recent.gather(1, torch.where(recent == recent, columns, 0).amax(1, True))[:, 0]
    chain = [torch.where(newest == newest, newest, (window.latest > level).float())]
    was_away = 1 - torch.cat([recent[:, :-1].nan_to_num(), chain[0][:, None]], 1)

    arrival, leaving = rates[..., _cells(window, slice(spec.past, spec.past + spec.leads))].unbind(1)
    for arrives, memory in zip(arrival.T, (1 - arrival - leaving).T, strict=True):
        chain.append(arrives.addcmul(memory, chain[-1]))
    present = torch.stack(chain[1:], 1)
    # A long absence is one at the first of `long` slots, and no arrival in the rest.
    first = torch.cat([was_away, 1 - present], 1)[:, 1 : spec.leads + 1]
    gone = first * torch.cat([was_away, 1 - arrival], 1)[:, 2:].unfold(1, long - 1, 1).prod(-1)
    return torch.stack([present, (1 - present - gone).clamp(min=0), gone], -1)


def _cells(window: Window, columns: slice) -> Tensor:
    around, spec = window.around, window.spec
    return window.tensor(24 * around.closed[columns] + around.local_slot[columns] % spec.day // spec.hour)
