"""Stands in for the hub's client. Its cache is the folder `HF_HUB_CACHE`, with a folder for each model's name."""

import os
from pathlib import Path


def try_to_load_from_cache(name, file):
    folder = Path(os.environ["HF_HUB_CACHE"], name)
    return str(folder / file) if folder.is_dir() else None
