"""The findings, for people and for scripts."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

Level = Literal["ok", "warning", "problem"]
_LEVELS: tuple[Level, ...] = ("ok", "warning", "problem")
_MOST_DETAILS = 10


@dataclass(frozen=True)
class Check:
    name: str
    level: Level
    finding: str
    advice: str | None = None
    details: list[dict[str, Any]] = field(default_factory=list)  # each begins with its `meter` or `site`
    shard: int | None = None


@dataclass(frozen=True)
class Report:
    checks: list[Check]

    @property
    def exit_code(self) -> int:
        failed = {check.name for check in self.checks if check.level == "problem"}
        return 2 if "config" in failed else int(bool(failed))

    def as_json(self) -> str:
        worst = max((check.level for check in self.checks), key=_LEVELS.index)
        return json.dumps({"status": worst, "checks": [asdict(check) for check in self.checks]}, indent=2)

    def as_text(self) -> str:
        lines = []
        for check in self.checks:
            first, *rest = check.finding.split("\n")
            first = first if check.shard is None else f"shard {check.shard}: {first}"
            rest += [_describe(detail) for detail in check.details[:_MOST_DETAILS]]
            if (more := len(check.details) - _MOST_DETAILS) > 0:
                rest.append(f"and {more:,} more, which --json lists")
            rest += [f"To do: {check.advice}"] if check.advice else []
            lines += [f"{check.level:8} {check.name:10} {first}", *(f"{'':20}{line}" for line in rest)]
        # Ids and warnings come from the network, and must not steer a terminal.
        return "\n".join("".join(c if c.isprintable() else repr(c)[1:-1] for c in line) for line in lines)


def _describe(detail: dict[str, Any]) -> str:
    (_, subject), *rest = detail.items()
    if "text" in detail:
        return f"{subject or 'the agent'}, since {detail['start']}: {detail['text']}"
    facts = ", ".join(f"{key} {value or 'never'}" for key, value in rest)
    return f"{subject or '(no meter)'}: {facts}".removesuffix(": ")
