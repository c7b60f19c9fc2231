"""Where commands show notes and progress."""

from rich.console import Console
from rich.progress import Progress


def notes_console() -> Console:
    """Standard error, on which ids and file names stay plain text."""
    return Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def progress_on(console: Console) -> Progress:
    """Bars that show only on a terminal, and leave nothing behind."""
    return Progress(console=console, transient=True, disable=not console.is_terminal)
