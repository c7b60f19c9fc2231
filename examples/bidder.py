"""A small bidder that goes round a whole market day, against a simulated market.

It tells the agent each slot's price, clears the day-ahead bid and reports the position, corrects that during the day,
and stops when the day is settled.

metercast demo --market
python examples/bidder.py --port 1883    # in another terminal
"""

import argparse
import json
import math
from datetime import datetime

import numpy as np
import paho.mqtt.client as paho

DAY_S = 86_400


def simulated_price(time_s: float) -> float:
    """Per kWh: dear in the evening, and below zero around noon, UTC. Put your market's prices here."""
    hour = time_s % DAY_S / 3600
    return round(0.25 + 0.1 * math.cos(2 * math.pi * (hour - 19) / 24) - 0.3 * math.exp(-((hour - 12.5) ** 2) / 4), 4)


def slot_starts_s(bid: dict) -> list[float]:
    start_s = datetime.fromisoformat(bid["start"]).timestamp()
    return [start_s + slot * bid["step_s"] for slot in range(len(bid["quantity_kw"]))]


def cleared_kw(curve: list[list[float]], price: float) -> float:
    """Where a slot's pairs of kW and price meet the market's price."""
    kw, prices = np.array(curve)[::-1].T
    return round(float(np.interp(price, prices, kw)), 5)


class Bidder:
    def __init__(self, client: paho.Client, meter: str, count: int | None) -> None:
        self._client, self._meter, self._count = client, meter, count
        self._priced_until_s = 0.0
        self._has_gate = False
        self._slots: set[str] = set()  # a message can arrive twice
        self._days: set[str] = set()

    def on_day_ahead(self, bid: dict) -> None:
        self._has_gate = True
        if bid["day"] in self._days or bid["late"] or "prices" not in bid:  # a bid from before the prices were told
            return
        self._days.add(bid["day"])
        position = {
            at_s: cleared_kw(curve, simulated_price(at_s))
            for at_s, curve in zip(slot_starts_s(bid), bid["volttron"], strict=True)
        }
        self._tell(f"position_kw/{self._meter}", position)
        self._say(bid["day"], f"cleared {sum(position.values()) * bid['step_s'] / 3600:.3f} kWh at the gate")

    def on_bid(self, bid: dict) -> None:
        starts_s = slot_starts_s(bid)
        if self._priced_until_s < starts_s[-1] + DAY_S:
            times_s = range(int(max(self._priced_until_s, starts_s[0])), int(starts_s[-1] + 2 * DAY_S), bid["step_s"])
            self._tell("price", {at_s: simulated_price(at_s) for at_s in times_s})
            self._priced_until_s = times_s.stop
        if bid["start"] in self._slots or len(self._slots) == self._count:
            return
        self._slots.add(bid["start"])
        kw, held = bid["quantity_kw"][0], bid.get("correction_kw", [None])[0] is not None
        kwh = (bid["correction_kw"][0] if held else kw) * bid["step_s"] / 3600
        if held:
            self._tell(f"position_kw/{self._meter}", {starts_s[0]: kw})
        order = f"{'buy' if kwh >= 0 else 'sell'} {abs(kwh):.3f} kWh" + " to correct the position" * held
        self._say(bid["start"], f"{order} at a simulated price of {simulated_price(starts_s[0]):.3f}")
        if self._count is None and not self._has_gate and len(self._slots) == DAY_S // bid["step_s"] + 1:
            print("No day-ahead bid has come in a day. Start the demo with --market, or set bids.gate_closure.")
            self._client.disconnect()
        if len(self._slots) == self._count:
            self._client.disconnect()

    def on_settlement(self, day: dict) -> None:
        if day["day"] in self._days:
            amounts = f"used {day['load_kwh']:.3f} kWh against {day['position_kwh']:.3f}"
            self._say(
                day["day"],
                f"settled: {amounts}, for {day['cost']:.2f}, of which {day['imbalance_cost']:.2f} is imbalance",
            )
            if self._count is None:
                self._client.disconnect()

    def _tell(self, name: str, values: dict[float, float]) -> None:
        points = [{"ts": at_s, "value": value} for at_s, value in values.items()]
        self._client.publish(f"metercast/input/{name}", json.dumps(points), qos=1)

    def _say(self, when: str, what: str) -> None:
        print(f"{when} {self._meter}: {what}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=1883)
    parser.add_argument("--meter", default="demo", help="a meter, a group or a portfolio")
    parser.add_argument("--count", type=int, help="stop after so many slots' orders, and not at the first settlement")
    options = parser.parse_args()

    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    bidder = Bidder(client, options.meter, options.count)
    handlers = {"bid": bidder.on_bid, "day-ahead": bidder.on_day_ahead, "settlement": bidder.on_settlement}
    client.on_connect = lambda *_: client.subscribe([(f"metercast/{kind}/{options.meter}", 1) for kind in handlers])
    client.on_message = lambda _client, _data, message: handlers[message.topic.split("/")[1]](
        json.loads(message.payload)
    )
    try:
        client.connect(options.host, options.port)
    except OSError as error:
        parser.error(f"no broker at {options.host}:{options.port} ({error}): start `metercast demo --market` first")
    client.loop_forever()


if __name__ == "__main__":
    main()
