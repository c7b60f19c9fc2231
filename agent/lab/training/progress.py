"""Epochs on a progress display."""

from rich.markup import escape
from rich.progress import Progress

from ....models.lab.training.fitting import Epoch
from .training import OnEpoch


def show_epochs(progress: Progress) -> OnEpoch:
    task = progress.add_task("Training", total=None, visible=False)

    def show(epoch: Epoch) -> None:
        whose = "" if epoch.meter is None else f" {escape(epoch.meter)}"
        progress.update(task, visible=True, description=f"Training{whose}: epoch {epoch.number}, {epoch.error:.3f}")

    return show
