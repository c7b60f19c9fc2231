"""Who may ask: whoever has the token or, where there is none, whoever calls this machine by a loopback name."""

import base64
from collections.abc import Callable, Collection
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..domain.loopback import is_loopback
from .tokens import Right, Tokens, cookie_name, lapse_of

_DEFAULT_HEADERS = {  # a route may set its own
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}
_CHALLENGE = {"WWW-Authenticate": 'Basic realm="metercast: any user name, and web.token as the password"'}
_QUIET_CHALLENGE = {"WWW-Authenticate": "Bearer"}  # a browser shows no box for this one
_MOST_BODY_BYTES = 16_384


class Guard:
    """A token comes in `Authorization`, or as the cookie of a browser that has signed in.

    A foreign page that has rebound its own name to this address lacks the token, and gives its name away in `Host`.
    One that only sends a request here cannot call it JSON without asking first, and is never told yes.
    """

    def __init__(
        self,
        app: ASGIApp,
        token: str | None,
        public: Collection[str],
        ingress: str | None = None,
        write_token: str | None = None,
        door: Callable[[], Response] | None = None,  # what a browser gets at `/` in place of its password box
    ) -> None:
        self._app, self._public, self._ingress, self._door = app, public, ingress, door
        self._tokens = Tokens(token, write_token)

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

        await (self._refusal(scope) or self._app)(scope, _bounded(receive), send_with_headers)

    def _refusal(self, scope: Scope) -> Response | None:
        request, tokens = HTTPConnection(scope), self._tokens
        headers, is_public = request.headers, scope["path"] in self._public
        is_vouched_for = _peer(scope) == self._ingress  # which lets it read, but not write
        if tokens.read is None and self._ingress and not is_vouched_for and not is_loopback(_peer(scope)):
            return PlainTextResponse("Open this through Home Assistant, or set web.token.\n", 403)
        if tokens.read is None and not is_vouched_for and not is_loopback(_host_name(headers.get("host", ""))):
            return PlainTextResponse("Use localhost or 127.0.0.1. Any other name needs web.token.\n", 403)
        cookie = request.cookies.get(cookie_name(scope), "")
        offered = tokens.right_of(_offered_token(headers.get("authorization", "")))
        right = request.state.right = max(offered, tokens.right_of_cookie(cookie))
        request.state.has_cookie = bool(cookie)
        request.state.lapse = lapse_of(cookie) if cookie and not right else None
        if tokens.read is not None and not (right or is_public or is_vouched_for):
            return self._challenge(request)
        if scope["method"] in ("GET", "HEAD"):
            return None
        if not is_public and tokens.write is None:
            return PlainTextResponse("This server only reads. To write, set web.write_token.\n", 403)
        if not is_public and right < Right.WRITE:
            return PlainTextResponse("This needs web.write_token.\n", 403)
        return _refusal_of_body(headers)

    def _challenge(self, request: HTTPConnection) -> Response:
        if "x-metercast-page" in request.headers:
            return JSONResponse({"detail": request.state.lapse or ""}, 401, _QUIET_CHALLENGE)
        if self._door and request.scope["path"] == "/" and "text/html" in request.headers.get("accept", ""):
            response = self._door()
            response.status_code = 401
            response.headers.update(_QUIET_CHALLENGE)
            return response
        return PlainTextResponse("Send web.token as a bearer token, or as the password.\n", 401, _CHALLENGE)


def _refusal_of_body(headers: Headers) -> Response | None:
    if headers.get("sec-fetch-site", "none") not in ("same-origin", "none"):
        return PlainTextResponse("A request from another site may not write.\n", 403)
    if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        return PlainTextResponse("Send the body as application/json.\n", 415)
    return None


def _bounded(receive: Receive) -> Receive:
    """It counts what comes, since a proxy may pass a body on without its length."""
    size = 0

    async def receive_within_bounds() -> Message:
        nonlocal size
        message = await receive()
        if (size := size + len(message.get("body", b""))) > _MOST_BODY_BYTES:
            raise HTTPException(413, f"the body may have {_MOST_BODY_BYTES:,} bytes")
        return message

    return receive_within_bounds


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
