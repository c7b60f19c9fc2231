"""Signing in and out of the page."""

from typing import Annotated

from fastapi import APIRouter, Body, HTTPException, Request, Response

from .dependencies import Agent
from .tokens import SESSION_S, Tokens, cookie_name

# Beside the page, since a cookie without a path is kept for that folder, under whatever prefix a proxy has put it.
PATH = "/session"

router = APIRouter(include_in_schema=False)


@router.post(PATH)
async def sign(request: Request, agent: Agent, token: Annotated[str | None, Body(embed=True)] = None) -> Response:
    """In with a token, and out without one."""
    value, age_s = "", 0
    if token is not None:
        tokens = Tokens(agent.token, agent.write_token)
        if not (right := tokens.right_of(token.encode(errors="replace"))):
            raise HTTPException(403, "That token is wrong.")
        value, age_s = tokens.cookie(right), SESSION_S
    secure = "; Secure" * request.headers.get("origin", "").startswith("https:")
    cookie = f"{cookie_name(request.scope)}={value}; Max-Age={age_s}; HttpOnly; SameSite=Strict{secure}"
    return Response(b"{}", headers={"Set-Cookie": cookie}, media_type="application/json")
