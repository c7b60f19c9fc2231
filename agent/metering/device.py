"""The channels of a preset. Which there are is not known beforehand, so the sums follow what the device reports."""

from collections.abc import Mapping, Sequence

from ...connectors.devices.terms import Term, sums
from .channel import NEVER_S, Channel
from .counter import Counter
from .faults import alike
from .power import Power

Sum = list[tuple[Channel, int]]
_LIKELIER_WH_KW = 20.0


class DeviceSums:
    def __init__(self, terms: Mapping[Term, Channel], resolution_kwh: float) -> None:
        self.ways: list[Sum] = [[(terms[term], term.sign) for term in way] for way in sums(terms)]
        self._resolution_kwh = resolution_kwh
        self._peers = {id(one): [peer for peer, _ in way if peer is not one] for way in self.ways for one, _ in way}

    def hear(self, channel: Channel, time_s: float) -> None:
        """Call before a channel gets a value. The device is alive, so what it has not mentioned is unchanged."""
        peers = self._peers.get(id(channel), ())
        for peer in peers:
            if isinstance(peer, Power):
                peer.confirm(time_s)
        if channel.first_s == NEVER_S:  # a register that joins a running sum has been idle until a report ago
            cadence_s = min((peer.cadence_s for peer in peers if len(peer.gaps_s) > 2), default=None)
            if cadence_s and (start_s := channel.rules.floor(time_s)) < time_s - cadence_s:
                channel.book(start_s, time_s - cadence_s, 0.0)

    def counted(self, terms: Sum, end_s: float) -> Sum:
        """The terms of a sum that apply to a slot: none of them, if nothing of the device's is added yet."""
        own = [term for term in terms if id(term[0]) in self._peers]
        if not own:
            return terms
        begun = [term for term in own if NEVER_S < term[0].first_s < end_s]
        added = [term for term in begun if term[1] > 0]
        is_net = any(isinstance(channel, Counter) and channel.net for channel, _ in added)  # export is already in it
        return (added if is_net else begun) + terms[len(own) :] if added else []

    def prefers_power(self, counters: Sum, counter_kw: float, power: Sum, power_kw: float, end_s: float) -> bool:
        """Whether the counters are too coarse for this slot, are blind to export, or are in Wh and not kWh."""
        first = counters[0][0]
        if not isinstance(first, Counter) or not isinstance(power[0][0], Power):
            return False
        if abs(counter_kw - power_kw) * first.rules.step_s / 3600 < self._resolution_kwh:
            return True
        if abs(counter_kw) > _LIKELIER_WH_KW and alike(abs(counter_kw), 1000 * abs(power_kw), 5.0):
            return True
        is_blind = not first.net and all(sign > 0 for channel, sign in counters if id(channel) in self._peers)
        return is_blind and _has_exported([channel for channel, _ in power if id(channel) in self._peers], end_s)


def _has_exported(channels: Sequence[Channel], end_s: float) -> bool:
    return any(isinstance(channel, Power) and NEVER_S < channel.exported_s < end_s for channel in channels)
