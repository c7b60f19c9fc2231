"""The settings of the optional expert `chronos-2`."""

import re
from pathlib import Path

from pydantic import Field, field_validator

from .section import ConfigPath, Section


class ChronosSettings(Section):
    model: str = Field(
        "amazon/chronos-2", description="The name of a Chronos-2 model on Hugging Face. It is downloaded once."
    )
    folder: ConfigPath | None = Field(None, description="A folder that holds the model, in place of a download.")
    max_series: int = Field(
        50, ge=1, description="How many meters and groups it forecasts. Those that joined first are chosen."
    )

    @field_validator("model")
    @classmethod
    def _is_a_name(cls, name: str) -> str:
        if not re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name):
            raise ValueError("must be a name such as amazon/chronos-2; a path goes in chronos.folder")
        return name

    @property
    def where(self) -> str | Path:
        return self.folder or self.model
