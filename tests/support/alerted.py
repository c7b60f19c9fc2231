"""Simulated meters, and a core whose alerts can be looked at."""

import json
import ssl
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
from agents import HOUR, T0, delivered

from metercast.agent.config import load_config
from metercast.agent.service.core import Core
from metercast.agent.service.folders import open_store
from metercast.connectors.store.alerts import alerts_of
from metercast.connectors.store.reader import Reader

DAY = 24


def office_kw(hours, seed=0):
    """From a Monday: 10 kW at night, and 30 kW from 08:00 to 18:00 on working days."""
    hour = np.arange(hours)
    is_busy = (hour // DAY % 7 < 5) & (hour % DAY >= 8) & (hour % DAY < 18)
    return (10 + 20 * is_busy) * np.random.default_rng(seed).normal(1, 0.03, hours)


def interval(meter, hour, kw=1.0):
    return f"metercast/in/{meter}", {"ts": T0 + (hour + 1) * HOUR, "energy_kwh": kw}


def config_in(folder, **settings):
    return load_config(None, **{"state_dir": folder, "model": "persistence", "horizon": "1h"} | settings)


@contextmanager
def core_of(config):
    """It ends like a crash."""
    with closing(open_store(config, None)) as store:
        yield Core(config, store)


def pass_hours(core, hours, messages_of):
    """On a simulated wall clock, each hour's messages come just after its end."""
    for hour in hours:
        end_s = T0 + (hour + 1) * HOUR
        core.begin(end_s - 1)
        core.accept([delivered(*message, end_s + 5) for message in messages_of(hour)], lambda: None)
        core.close_until(end_s + 61)


def live(config, hours, messages_of):
    with core_of(config) as core:
        pass_hours(core, hours, messages_of)


def alerts_in(config, since_s=0):
    with closing(Reader(config.state_dir)) as reader:
        return sorted(alerts_of(reader.sql, None, since_s), key=lambda alert: (alert.opened_s, alert.meter))


def timeline(config):
    """Each alert's meter and kind, and the hours of its start, opening and closing."""
    return [
        (alert.meter, alert.kind, *(at_s and (at_s - T0) // HOUR for at_s in alert[3:6])) for alert in alerts_in(config)
    ]


class Receiver(HTTPServer):
    """A webhook on loopback. It answers with `status`, and keeps the path, headers and body of each request."""

    def __init__(self, certificate=None):
        self.status, self.requests = 200, []
        super().__init__(("127.0.0.1", 0), _Handler)
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*certificate)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        self.url = f"http{'s' * bool(certificate)}://127.0.0.1:{self.server_port}"

    @property
    def taken(self):
        """The meter and kind of each alert that it has accepted, and whether that was open."""
        bodies = [body for *_, body, status in self.requests if status == 200]
        return [(one["meter"], one["kind"], not one["closed"]) for body in bodies for one in body["alerts"]]

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body, status = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), self.server.status
        self.server.requests.append((self.path, self.headers, body, status))
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def log_message(self, *_):
        pass
