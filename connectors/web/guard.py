"""Who may ask: whoever has the token or, where there is none, whoever calls this machine by a loopback name."""

import base64
import hmac
from collections.abc import Collection
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..domain.loopback import is_loopback

_DEFAULT_HEADERS = {  # a route may set its own
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}
_CHALLENGE = {"WWW-Authenticate": 'Basic realm="metercast: any user name, and web.token as the password"'}


class Guard:
    """A browser asks for the token as a password and then sends it by itself, so no URL, cookie or script holds it.

    A foreign page that has rebound its own name to this address lacks the token, and gives its name away in `Host`.
    """

    def __init__(self, app: ASGIApp, token: str | None, public: Collection[str], ingress: str | None = None) -> None:
        self._app, self._token, self._public, self._ingress = app, token, public, ingress

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _DEFAULT_HEADERS.items():
                    headers.setdefault(name, value)
                if _peer(scope) == self._ingress:
                    policy = headers["Content-Security-Policy"]
                    headers["Content-Security-Policy"] = policy.replace("ancestors 'none'", "ancestors 'self'")
            await send(message)

        await (self._refusal(scope) or self._app)(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope) -> Response | None:
        headers = Headers(scope=scope)
        if _peer(scope) == self._ingress:
            return None
        if self._token is None:
            if self._ingress and not is_loopback(_peer(scope)):  # the server may listen on every address
                return PlainTextResponse("Open this through Home Assistant, or set web.token.\n", 403)
            if is_loopback(_host_name(headers.get("host", ""))):
                return None
            return PlainTextResponse("Use localhost or 127.0.0.1. Any other name needs web.token.\n", 403)
        offered = _offered_token(headers.get("authorization", ""))
        if hmac.compare_digest(offered, self._token.encode()) or scope["path"] in self._public:
            return None
        return PlainTextResponse("Send web.token as a bearer token, or as the password.\n", 401, _CHALLENGE)


def _peer(scope: Scope) -> str:
    return str((scope.get("client") or ("",))[0])


def _host_name(header: str) -> str:
    try:
        return "" if "@" in header else urlsplit(f"//{header}").hostname or ""
    except ValueError:
        return ""


def _offered_token(authorization: str) -> bytes:
    scheme, _, value = authorization.partition(" ")
    if scheme.lower() == "bearer":
        return value.strip().encode()
    try:
        return base64.b64decode(value).partition(b":")[2] if scheme.lower() == "basic" else b""
    except ValueError:
        return b""
