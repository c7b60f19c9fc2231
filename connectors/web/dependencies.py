"""What a route can ask for, by annotating a parameter. A route that reads must be a plain `def`: SQLite blocks."""

from collections.abc import Iterator
from contextlib import closing
from typing import Annotated

from fastapi import Depends, HTTPException, Request

from ..domain.errors import InputError
from ..store.reader import Reader
from .context import Context


async def _context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


Agent = Annotated[Context, Depends(_context)]


def _reader(agent: Agent) -> Iterator[Reader]:
    try:
        reader = Reader(agent.state_dir)
    except InputError as error:
        raise HTTPException(503, str(error)) from None
    with closing(reader):
        yield reader


State = Annotated[Reader, Depends(_reader)]
