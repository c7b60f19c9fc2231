"""Chronos-2 beside the live agent, which never waits for it.

It has a process of its own. In a thread, importing and running it would take the interpreter's lock from the engine,
and running out of memory would end the agent.
"""

import logging
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from ...models.experts.chronos.pipeline import NAME, Answer, Question, in_brief
from . import chronos_worker

log = logging.getLogger(__name__)

_FIRST_REST_S, _LONGEST_REST_S = 60.0, 3600.0
_PATIENCE_S = 3600.0  # for a download or an answer


class _Failed(Exception):
    """In words that follow the expert's name."""


class Background:
    """A `Source`. Only the newest question waits, so a burst of closings leaves no queue behind."""

    def __init__(self, model: str | Path, threads: int) -> None:
        self.trouble: str | None = f"is still loading {model}"
        self._model, self._threads = model, threads
        self._changed = threading.Condition()
        self._question: Question | None = None
        self._answer: Answer | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._is_closed = False
        self._rest_s = _FIRST_REST_S
        self._thread = threading.Thread(target=self._run, name=NAME, daemon=True)
        self._thread.start()

    def ask(self, question: Question) -> None:
        with self._changed:
            self._question = question
            self._changed.notify()

    def collect(self) -> Answer | None:
        with self._changed:
            newest, self._answer = self._answer, None
        return newest

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify()
            if self._process:
                self._process.kill()
        self._thread.join()

    def _run(self) -> None:
        while not self._is_closed:
            try:
                self._serve()
            except Exception as error:
                if self._is_closed:
                    return
                self.trouble = str(error) if isinstance(error, _Failed) else f"raised {in_brief(error)}"
                log.warning("%s %s; it is tried again in %.0f s", NAME, self.trouble, self._rest_s)
            with self._changed:
                self._changed.wait_for(lambda: self._is_closed, self._rest_s)
            self._rest_s = min(2 * self._rest_s, _LONGEST_REST_S)

    def _serve(self) -> None:
        """For the life of one process."""
        process = self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", chronos_worker.__name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": str(self._threads)},
        )
        with process:
            try:
                if self._is_closed:  # before there was a process to kill
                    return
                _exchange(process, self._model)
                log.info("%s has loaded %s", NAME, self._model)
                self.trouble = None
                while question := self._next_question():
                    answer = _exchange(process, question)
                    with self._changed:
                        self._answer, self._rest_s = answer, _FIRST_REST_S
            finally:
                process.kill()

    def _next_question(self) -> Question | None:
        with self._changed:
            self._changed.wait_for(lambda: self._is_closed or self._question)
            question, self._question = self._question, None
        return None if self._is_closed else question


def _exchange(process: subprocess.Popen[bytes], request: Question | str | Path) -> Answer | None:
    assert process.stdin and process.stdout
    overdue = threading.Event()

    def give_up() -> None:
        overdue.set()
        process.kill()

    timer = threading.Timer(_PATIENCE_S, give_up)
    timer.start()
    try:
        pickle.dump(request, process.stdin)
        process.stdin.flush()
        reply: Answer | str | None = pickle.load(process.stdout)
    except (OSError, EOFError, pickle.UnpicklingError):
        with suppress(OSError):
            process.stdin.close()  # which ends it, if it still runs
        ended = f"lost its process, which ended with status {process.wait()}"
        reply = f"gave no answer in {_PATIENCE_S:.0f} s" if overdue.is_set() else ended
    finally:
        timer.cancel()
    if isinstance(reply, str):
        raise _Failed(reply)
    return reply
