"""The process in which Chronos-2 computes. Pickles come on its standard input, and go back on its standard output.

The first names the model, and is answered with None once that has loaded. Each later one is a question. Text in
place of an answer says what went wrong, and is the last.
"""

import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

from ...models.experts.chronos import pipeline

_NICENESS = 10


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the agent, which then ends this
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not get among the replies
    requests = queue.SimpleQueue[Any]()
    threading.Thread(target=_listen, args=(requests.put,), daemon=True).start()

    def reply(content: pipeline.Answer | str | None) -> None:
        pickle.dump(content, replies)
        replies.flush()

    try:
        loaded = pipeline.load(requests.get())
    except ValueError as error:
        return reply(str(error))
    reply(None)
    try:
        while True:
            reply(pipeline.answer(loaded, requests.get()))
    except Exception as error:
        return reply(f"raised {pipeline.in_brief(error)}")


def _listen(on_request: Callable[[Any], None]) -> None:
    """The input ends when the agent does, however that was killed, and this must not download or compute on."""
    try:
        with os.fdopen(os.dup(sys.stdin.fileno()), "rb") as requests:
            while True:
                on_request(pickle.load(requests))
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
