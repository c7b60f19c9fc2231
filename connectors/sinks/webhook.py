"""Posting each alert to a URL when it opens and when it closes. The URL is a secret, so no message holds any of it."""

import base64
import http.client
import ssl
import urllib.error
import urllib.request
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from urllib.parse import unquote, urlsplit

import orjson

from ..domain.alerts import ADVICE, Alert
from ..domain.batch import Batch
from ..domain.errors import InputError, UnavailableError
from ..domain.requests import open_directly, retry_after_s
from ..store.alerts import AlertBook
from .sink import Written

MOST_AT_ONCE = 100
_MOST_LINES = 10
_TIMEOUT_S = 10.0
_NEVER_TAKEN = (400, 413, 422)  # what is wrong is the content


@dataclass(frozen=True)
class WebhookSettings:
    url: str = field(repr=False)
    token: str | None = field(default=None, repr=False)
    ca_file: Path | None = None


class WebhookSink:
    """What it has yet to post is marked in the state, so each change is posted at least once, and in order."""

    name = "webhook"
    newest_only = True

    def __init__(self, settings: WebhookSettings, book: AlertBook, shard: int | None = None) -> None:
        self._book, self._shard = book, shard
        parts = urlsplit(settings.url)
        login, _, place = parts.netloc.rpartition("@")
        self._url, self._headers = parts._replace(netloc=place).geturl(), {"Content-Type": "application/json"}
        if settings.token:
            self._headers["Authorization"] = f"Bearer {settings.token}"
        elif login:
            self._headers["Authorization"] = f"Basic {base64.b64encode(unquote(login).encode()).decode()}"
        try:
            self._tls = ssl.create_default_context(cafile=settings.ca_file) if settings.ca_file else None
        except OSError as error:
            raise InputError(f"alerts.webhook_ca_file: cannot use {settings.ca_file}: {error.strerror}") from None

    def connect(self) -> None:
        """Each request has a connection of its own."""

    def close(self) -> None:
        pass

    def write(self, batch: Batch) -> Written:
        return self.refresh()

    def refresh(self) -> Written:
        if not (changes := self._book.unposted(MOST_AT_ONCE)):
            return Written(0)
        status = self._post([change.alert for change in changes])
        self._book.mark_posted(changes)
        return Written(0, len(changes), f"it answered {status}") if status in _NEVER_TAKEN else Written(len(changes))

    def _post(self, alerts: Sequence[Alert]) -> int:
        body = {"text": _summary(alerts), "shard": self._shard, "alerts": [alert.described() for alert in alerts]}
        try:
            request = urllib.request.Request(self._url, orjson.dumps(body), self._headers)
            with open_directly(request, _TIMEOUT_S, self._tls) as response:
                status, wait_s = int(response.status), retry_after_s(response)
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise UnavailableError(f"cannot reach the webhook: {_cause(error)}") from None
        if 200 <= status < 300 or status in _NEVER_TAKEN:
            return status
        is_lasting = status < 500 and status not in (408, 429)
        hint = ": check alerts.webhook_url and alerts.webhook_token" * is_lasting
        raise UnavailableError(f"the webhook answered {status}{hint}", retry_after_s=wait_s, needs_attention=is_lasting)


def _cause(error: Exception) -> str:
    """Not the error's own words, which may quote the URL or the server."""
    cause = error.reason if isinstance(error, urllib.error.URLError) else error
    if isinstance(cause, ssl.SSLCertVerificationError):
        return "its certificate is not trusted, or is for another name (see alerts.webhook_ca_file)"
    if isinstance(cause, TimeoutError):
        return "it does not answer"
    return cause.strerror if isinstance(cause, OSError) and cause.strerror else type(cause).__name__


def _summary(alerts: Sequence[Alert]) -> str:
    """For a chat, where an id must not become a link or call everybody."""
    lines = [
        f"{'Over: ' * (alert.closed_s is not None)}{alert.meter or 'metercast'}: {alert.text}"
        + (f" {ADVICE[alert.kind]}" if alert.closed_s is None and len(alerts) == 1 else "")
        for alert in alerts[:_MOST_LINES]
    ]
    lines += [f"And {len(alerts) - _MOST_LINES} more."] * (len(alerts) > _MOST_LINES)
    return escape("\n".join(lines), quote=False).replace("@", "@\u200b").replace("](", "]\u200b(")
