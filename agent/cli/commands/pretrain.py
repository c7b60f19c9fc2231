from pathlib import Path
from typing import Annotated

import typer

from ....connectors.domain.errors import InputError


def command(
    files: Annotated[list[Path], typer.Argument(help="Load files, or one .toml recipe that lists them.")],
    out: Annotated[Path, typer.Option(help="The .safetensors file to write.", show_default=False)],
    data: Annotated[Path | None, typer.Option(help="The folder of a recipe's files, if not its own.")] = None,
    weather: Annotated[Path | None, typer.Option(help="The weather that goes with the load files.")] = None,
    timezone: Annotated[str | None, typer.Option(help="The load files' time zone.")] = None,
    draws: Annotated[int, typer.Option(min=10, max=1_000_000, help="How many fleets of 96 to learn from.")] = 8000,
    seed: Annotated[int, typer.Option(help="The same seed and files give the same weights.")] = 0,
) -> None:
    """Train the network that all meters share on your own files. To use it, set `shared.weights` in the config."""
    import torch

    from ...config.loading import read_toml
    from ...config.section import validated
    from ...lab.pretraining import Ingredient, Recipe, pretrain, read_source
    from ..console import notes_console, progress_on

    if out.suffix != ".safetensors" or out.is_dir() or not out.parent.is_dir():
        raise InputError(f"--out must be a .safetensors file in a folder that exists, not {out}")
    if any(path.suffix == ".toml" for path in files):
        if len(files) > 1 or weather or timezone:
            raise InputError("a recipe names all files and time zones itself: give it alone")
        ingredients, folder = list(validated(Recipe, read_toml(files[0])).sources), data or files[0].parent
    else:
        ingredients = [Ingredient(load=path, weather=weather, timezone=timezone, share=1) for path in files]
        folder = data or Path()

    torch.set_num_threads(1)  # more would change the order of sums, and so the weights
    console = notes_console()
    sources = [read_source(ingredient, folder, console.print) for ingredient in ingredients]
    with progress_on(console) as progress:
        final_loss = pretrain(sources, draws, seed, progress, out)
    print(f"wrote {out}; the training loss ended at {final_loss:.4f}")
