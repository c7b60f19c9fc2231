"""Telling the user how an import goes: a bar on a terminal, and now and then a line in a log."""

import time
from collections.abc import Callable

from rich.progress import Progress

from .console import notes_console

_LINE_EVERY_S = 10.0


class Bars(Progress):
    def __init__(self) -> None:
        console = notes_console()
        super().__init__(console=console, transient=True, disable=not console.is_terminal)

    def note(self, text: str) -> None:
        self.console.print(text)

    def stage(self, name: str, steps: int) -> Callable[[], None]:
        task, done, said_at_s = self.add_task(name, total=steps), 0, time.monotonic()

        def advance() -> None:
            nonlocal done, said_at_s
            done += 1
            self.advance(task)
            if self.disable and time.monotonic() - said_at_s > _LINE_EVERY_S:
                said_at_s = time.monotonic()
                self.note(f"{name}: {done:,} of {steps:,}")

        return advance
