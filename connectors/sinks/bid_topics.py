"""Retained bids on `metercast/bid/<meter>` and `metercast/day-ahead/<meter>`."""

from collections.abc import Iterable

from ..domain.batch import Batch
from ..domain.bids import Bid, Round, Terms, bids_of
from ..mqtt.client import MqttSettings
from ..mqtt.publisher import Publisher
from ..store.reader import Reader
from .sink import Written

BID_TOPIC = "metercast/bid"
DAY_AHEAD_TOPIC = "metercast/day-ahead"
_MOST_SLOTS = 672  # a week of quarter hours; a broker hangs up on a message that is longer than its max_packet_size


class BidSink(Publisher):
    """Day-ahead bids come from the state, so they are not lost with the batches that an outage makes pointless."""

    name = "bids"
    newest_only = True

    def __init__(self, settings: MqttSettings, terms: Terms, reader: Reader) -> None:
        super().__init__(settings)
        self._terms, self._reader = terms, reader
        self._sent: Round | None = None

    def connect(self) -> None:
        super().connect()
        self._sent = None

    def refresh(self) -> Written:
        self.check()
        round_ = self._reader.bid_round()
        if round_ is None or round_ == self._sent:
            return Written(0)
        sent = self._send(DAY_AHEAD_TOPIC, self._reader.day_ahead_bids(round_))
        self._sent = round_
        return Written(sent)

    def write(self, batch: Batch) -> Written:
        sent = self.refresh().accepted  # first, as the gate is about to close
        if forecasts := batch.forecasts:
            round_ = Round(forecasts.start_s, forecasts.start_s, forecasts.step_s, self._terms)
            sent += self._send(BID_TOPIC, bids_of(forecasts, round_, slice(_MOST_SLOTS)))
        return Written(sent)

    def _send(self, topic: str, bids: Iterable[Bid]) -> int:
        return self.retain((f"{topic}/{bid.meter}", bid.to_json()) for bid in bids)
