"""What a token allows, and the cookie that stands for it in a browser.

The cookie is a time and its signature by the token. So it outlasts a restart, and ends when the token changes.
"""

import hmac
import time
from dataclasses import dataclass, field
from enum import IntEnum

from starlette.types import Scope

from ..domain.grid import DAY_S

SESSION_S = 30 * DAY_S


class Right(IntEnum):
    NONE = 0
    READ = 1
    WRITE = 2


@dataclass(frozen=True)
class Tokens:
    read: str | None = field(repr=False)
    write: str | None = field(repr=False)

    def _by_right(self) -> dict[Right, str]:
        return {right: token for right, token in ((Right.READ, self.read), (Right.WRITE, self.write)) if token}

    def right_of(self, offered: bytes) -> Right:
        own = self._by_right().items()
        return max(
            (of for of, token in own if hmac.compare_digest(offered.strip(), token.encode())), default=Right.NONE
        )

    def cookie(self, right: Right) -> str:
        return _signed(self._by_right()[right], int(time.time()) + SESSION_S)

    def right_of_cookie(self, cookie: str) -> Right:
        until_s = _until_s(cookie)
        for right, token in self._by_right().items():
            if until_s > time.time() and hmac.compare_digest(cookie.encode(), _signed(token, until_s).encode()):
                return right
        return Right.NONE


def cookie_name(scope: Scope) -> str:
    """A browser keeps one set of cookies for all ports of a host, and each may have an agent of its own."""
    return f"metercast-{(scope.get('server') or ('', 0))[1]}"


def lapse_of(cookie: str) -> str:
    """Why a cookie gives no right."""
    if _until_s(cookie) <= time.time():
        return "Your sign-in has run out."
    return "The token has changed since you signed in."


def _until_s(cookie: str) -> int:
    text = cookie.partition(".")[0]
    return int(text) if text.isdecimal() and len(text) < 20 else 0


def _signed(token: str, until_s: int) -> str:
    return f"{until_s}.{hmac.new(token.encode(), f'session until {until_s}'.encode(), 'sha256').hexdigest()}"
