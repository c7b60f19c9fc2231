"""Snapshots of the first release, which had one list of settings, and dotted keys that name the parts."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from ...models.core.state import Arrays
from ...models.fleet.fleet import EXPERT


def migrate(arrays: Mapping[str, NDArray[Any]], meta: Mapping[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """Each part becomes version 1, described by the settings that it was learned under."""
    settings = meta["settings"]
    model, experts = settings["model"], settings["auto.experts"]
    step_s, horizon_s = (int(settings[key].split()[0]) for key in ("step", "horizon"))
    leads = horizon_s // step_s
    parts: dict[str, dict[str, Any]] = {"history": {}, "groups": {}, "screening": {}}
    parts["calibration"] = {"leads": leads, "model": model}
    prefixes = {name: f"{name}." for name in parts}
    if model == "auto":
        blending = {"blend": {"leads": leads, "experts": experts}, "sensing": {"leads": min(leads, 4 * 3600 // step_s)}}
        parts |= blending | {"changes": {}}
        prefixes |= {name: f"model.{name}." for name in (*blending, "changes")}
    for name in experts if model == "auto" else [model]:
        prefixes[EXPERT + name] = f"model.{name}." if model == "auto" else "model."
        parts[EXPERT + name] = {
            "unroll": settings["clsaf.unroll"],
            "blended": model == "auto" and name == "clsaf",
            "network": settings.get(f"network {name}"),
        }
    renamed = {key: array for key, array in arrays.items() if key.startswith(("weather.", "sensors"))}
    for name, prefix in prefixes.items():
        renamed |= {f"{name}/{key.removeprefix(prefix)}": arrays[key] for key in arrays if key.startswith(prefix)}
    slots = {key: settings[key] for key in ("timezone", "step")}
    return renamed, {**meta, "slots": slots, "parts": {name: {"version": 1, **part} for name, part in parts.items()}}
