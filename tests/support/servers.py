"""Real Mosquitto and InfluxDB servers for tests, on free loopback ports."""

import contextlib
import getpass
import json
import os
import shutil
import signal
import socket
import subprocess
import time
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import paho.mqtt.client as paho

HOST = "127.0.0.1"
T = TypeVar("T")


def wait_until(condition: Callable[[], T], timeout_s: float = 30, what: str = "the condition") -> T:
    """Poll until the result is true, and return it."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s:g} s for {what}")
        time.sleep(0.02)
    return result


def _candidate_ports() -> Iterator[int]:
    # Below the ephemeral range, or an outgoing connection could take the port while its server is restarting. Each
    # process starts at its own place, so that parallel workers do not pick the same port before either binds it.
    first, count = 12_000, 20_000
    start = os.getpid() * 197
    return (first + (start + index) % count for index in range(count))


_ports = _candidate_ports()


def free_port() -> int:
    for port in _ports:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind((HOST, port))
            return port
    raise RuntimeError("no free port")


def find_binary(name: str) -> str | None:
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin:/opt/homebrew/sbin")


class Certificate(NamedTuple):
    """Self-signed for 127.0.0.1, so `file` is also the CA that verifies it."""

    file: Path
    key_file: Path


def make_certificate(folder: Path, name: str = "server") -> Certificate:
    made = Certificate(folder / f"{name}.crt", folder / f"{name}.key")
    command = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN={name}"
    options = ["-addext", f"subjectAltName=IP:{HOST}", "-out", made.file, "-keyout", made.key_file]
    subprocess.run([*command.split(), *options], check=True, capture_output=True)
    return made


class Server:
    """A process that can be stopped, and started again on the same port with the same files."""

    binary: str
    host = HOST

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.port = free_port()
        self.config_file = folder / f"{self.binary}.conf"
        self.log_file = folder / f"{self.binary}.log"
        self._process: subprocess.Popen[bytes] | None = None

    def _arguments(self) -> list[str]:
        raise NotImplementedError

    def _answers(self) -> bool:
        socket.create_connection((HOST, self.port), timeout=1).close()
        return True

    def _is_ready(self) -> bool:
        if self._process.poll() is not None:
            raise RuntimeError(f"{self.binary} exited:\n{self.log_file.read_text()[-2000:]}")
        try:
            return self._answers()
        except OSError:
            return False

    def start(self) -> Self:
        if self._process is None:
            with self.log_file.open("ab") as log:
                command = [find_binary(self.binary) or self.binary, *self._arguments()]
                self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
            try:
                wait_until(self._is_ready, 60, f"{self.binary} to start")
            except BaseException:
                self.kill()
                raise
        return self

    def stop(self) -> None:
        if self._process is not None:
            self._process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(15)
        self.kill()

    def kill(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._process = None

    def freeze(self) -> None:
        """Until `thaw`, connections are accepted and never answered."""
        self._process.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self._process.send_signal(signal.SIGCONT)

    def restart(self) -> None:
        self.stop()
        self.start()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.kill()


class Mosquitto(Server):
    """With no options, a broker with Mosquitto's defaults, which queue 1,000 messages for a client."""

    binary = "mosquitto"

    def __init__(
        self,
        folder: Path,
        *,
        username: str = "metercast",
        password: str | None = None,
        tls: bool = False,
        client_certificates: bool = False,
        persistence: bool = False,
        large_queues: bool = False,
        extra_config: str = "",
    ) -> None:
        super().__init__(folder)
        self.username, self.password = (username if password else None), password
        self.certificate = make_certificate(folder) if tls or client_certificates else None
        self.client_certificate = make_certificate(folder, "client") if client_certificates else None
        self.ca_file = self.certificate.file if self.certificate else None
        self.url = f"{'mqtts' if self.certificate else 'mqtt'}://{HOST}:{self.port}"
        # Started as root, Mosquitto would change to a user who cannot read the test's folder.
        lines = [f"user {getpass.getuser()}", "set_tcp_nodelay true", f"listener {self.port} {HOST}"]
        lines.append(f"allow_anonymous {'false' if password else 'true'}")
        if password:
            passwords = folder / "passwords"
            subprocess.run([find_binary("mosquitto_passwd"), "-c", "-b", passwords, username, password], check=True)
            lines.append(f"password_file {passwords}")
        if self.certificate:
            lines += [f"certfile {self.certificate.file}", f"keyfile {self.certificate.key_file}"]
        if self.client_certificate:
            lines += [f"cafile {self.client_certificate.file}", "require_certificate true"]
        if persistence:
            lines += ["persistence true", f"persistence_location {folder}/"]
        if large_queues:
            lines += ["max_queued_messages 1000000", "max_inflight_messages 1000"]
        self.config_file.write_text("\n".join([*lines, extra_config, ""]))

    def _arguments(self) -> list[str]:
        return ["-c", str(self.config_file)]

    @contextlib.contextmanager
    def client(self) -> Iterator[paho.Client]:
        """A connected client with its network thread running."""
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        if self.password:
            client.username_pw_set(self.username, self.password)
        if self.certificate:
            client.tls_set(str(self.ca_file), *map(str, self.client_certificate or ()))
        client.connect(HOST, self.port)
        client.loop_start()
        try:
            wait_until(client.is_connected, what="the test's MQTT client to connect")
            yield client
        finally:
            client.disconnect()
            client.loop_stop()

    def publish(self, topic: str, payload: str | bytes | dict | list, *, retain: bool = False) -> None:
        with self.client() as client:
            body = payload if isinstance(payload, str | bytes) else json.dumps(payload)
            client.publish(topic, body, qos=1, retain=retain).wait_for_publish(30)

    @contextlib.contextmanager
    def listen(self, topic: str) -> Iterator[list[paho.MQTTMessage]]:
        """A list that grows with the messages on a topic filter, retained ones first."""
        messages: list[paho.MQTTMessage] = []
        subscribed: list[bool] = []
        with self.client() as client:
            client.on_message = lambda _client, _data, message: messages.append(message)
            client.on_subscribe = lambda *_: subscribed.append(True)
            client.subscribe(topic, qos=1)
            wait_until(lambda: subscribed, what="the test's subscription")
            yield messages


class InfluxDB(Server):
    """InfluxDB 1.x with no database, and no usage reporting."""

    binary = "influxd"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.url = f"http://{HOST}:{self.port}"
        self.config_file.write_text(
            f"""
            reporting-disabled = true
            reporting-enabled = false  # Debian's name for the same setting
            bind-address = "{HOST}:{free_port()}"
            [meta]
            dir = "{folder}/meta"
            [data]
            dir = "{folder}/data"
            wal-dir = "{folder}/wal"
            query-log-enabled = false
            [monitor]
            store-enabled = false
            [http]
            bind-address = "{HOST}:{self.port}"
            log-enabled = false
            """
        )
        self._http = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def _arguments(self) -> list[str]:
        return ["run", "-config", str(self.config_file)]

    def _answers(self) -> bool:
        with self._http.open(f"{self.url}/ping", timeout=2) as response:
            return response.status == 204

    def query(self, statement: str, database: str = "energy") -> list[dict[str, Any]]:
        """Run InfluxQL. Rows hold tags and fields, with `time` in epoch seconds; a missing database has no rows."""
        form = urllib.parse.urlencode({"q": statement, "db": database, "epoch": "s"}).encode()
        with self._http.open(f"{self.url}/query", form, timeout=120) as response:
            result = json.load(response)["results"][0]
        if "error" in result and not result["error"].startswith("database not found"):
            raise RuntimeError(result["error"])
        return [
            series.get("tags", {}) | dict(zip(series["columns"], values, strict=True))
            for series in result.get("series", ())
            for values in series.get("values", ())
        ]

    def count(self, measurement: str, field: str, database: str = "energy") -> int:
        rows = self.query(f'SELECT count("{field}") FROM "{measurement}"', database)
        return rows[0]["count"] if rows else 0


class TlsProxy(Server):
    """nginx, which serves `upstream` under /energy/ over TLS."""

    binary = "nginx"

    def __init__(self, folder: Path, upstream: str) -> None:
        super().__init__(folder)
        certificate, self.url = make_certificate(folder), f"https://{HOST}:{self.port}/energy/"
        scratch = "".join(
            f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        )
        self.config_file.write_text(
            f"daemon off; master_process off; pid {folder}/pid; events {{}} http {{ access_log off; {scratch}"
            f" server {{ listen {HOST}:{self.port} ssl; ssl_certificate {certificate.file};"
            f" ssl_certificate_key {certificate.key_file}; location /energy/ {{ proxy_pass {upstream}/; }} }} }}"
        )

    def _arguments(self) -> list[str]:
        return ["-c", str(self.config_file), "-e", "stderr"]
