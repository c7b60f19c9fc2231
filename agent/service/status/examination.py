"""The checks of the config, the agent, its state and its disk."""

import shutil
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from ....connectors.domain.errors import InputError
from ....connectors.domain.grid import iso
from ....connectors.store.backup import backups_in
from ....connectors.store.database import FILE_NAME
from ....connectors.store.folder import ID_NAME
from ....connectors.store.lock import BORROWER, LENDER, is_in_use, shows_life
from ....connectors.store.reader import Reader
from ...config import Config, load_config
from ...config.section import format_duration
from ..folders import backups_of
from ..shard_configs import local_configs
from .alerts import check_alerts
from .meters import check_meters
from .report import Check, Report
from .servers import check_servers, heard_of_shards
from .weather import check_weather

_LATE_S = 900  # after a slot's grace; a backlog may take 10 minutes to drain
_LOW_DISK_MB, _FULL_DISK_MB = 500, 50
_LOSSES = (
    "outbox_dropped_",
    "damaged_",
    "withdrawn_",
    "lost_",
    "mended_",
    "set_aside",
    "power_cuts",
    "unfinished_",
    "clock_jumps",
)
_LOSSES_SHOWN_S = 30 * 86_400
_SIGN_S = 8.0


def examine(config_file: Path | None) -> Report:
    try:
        config = load_config(config_file)
        here = local_configs(config)
    except InputError as error:
        return Report([Check("config", "problem", str(error), "Correct it. The agent will not start with it.")])
    plan = f"{config.model}, {format_duration(config.horizon_s)} ahead every {format_duration(config.step_s)}"
    settings = Check("config", "ok", f"{config_file or 'the defaults'}: {plan}")
    if here[0].shard is None:
        return Report([settings, *_examine_one(config, with_servers=True)])
    checks = [settings, *check_servers(config, False, {})]
    local = {one.shard.index: one for one in here if one.shard and one.state_dir.exists()}
    count = here[0].shard.count
    heard = heard_of_shards(config, count) if len(local) < count else {}
    for index in range(count):
        own = _examine_one(local[index], with_servers=False) if index in local else [_check_elsewhere(heard.get(index))]
        checks += [replace(check, shard=index) for check in own]
    return Report(checks)


def _check_elsewhere(word: str | None) -> Check:
    if word == "online":
        return Check("agent", "ok", "online, with its state on another machine")
    advice = "Start it. If it runs on another machine, `metercast status` there says more."
    return Check("agent", "problem", "offline" if word else "the broker has not heard of it", advice)


def _examine_one(config: Config, *, with_servers: bool) -> list[Check]:
    running = False
    note: dict[str, Any] = {}
    try:
        running = is_in_use(config.state_dir, LENDER) or is_in_use(config.state_dir)
        if (config.state_dir / FILE_NAME).exists():
            with closing(Reader(config.state_dir)) as reader:
                reader.freeze()
                note = reader.agent_note() if running else {}
                is_working = running and not note.get("starting", True)
                state = [*_check_state(config, reader, is_working), *check_meters(config, reader)]
                state += [check_weather(config, reader), *_check_upkeep(config, reader, note), *check_alerts(reader)]
            note["is_stuck"] = note.get("pulse") and not shows_life(config.state_dir, _SIGN_S)
        elif (config.state_dir / ID_NAME).exists():
            advice = "Put it back if you have moved it. Otherwise a start goes on from the newest backup, if any."
            state = [Check("state", "problem", f"{config.state_dir / FILE_NAME} is missing", advice)]
        else:
            advice = "If the agent has run before, check that this is its config (-c) and its state_dir."
            state = [Check("state", "warning", f"there is none yet in {config.state_dir.absolute()}", advice)]
        state.append(_check_disk(config.state_dir))
    except (InputError, sqlite3.DatabaseError, OSError) as error:
        advice = "Run this as the agent's user and with its version. A start rescues a damaged database."
        state = [Check("state", "problem", str(error), advice)]
    problems = note.get("problems", {})
    advice = "It keeps trying. If you have changed its settings, restart it."
    reported = (Check(name, "problem", problem, advice) for name, problem in problems.items() if problem)
    servers = check_servers(config, running, problems) if with_servers else reported
    return [_check_agent(config, running, note), *servers, *state]


def _check_agent(config: Config, running: bool, note: dict[str, Any]) -> Check:
    if not running:
        advice = "Start it with `metercast run` and this config. If it stopped by itself, the end of its log says why."
        return Check("agent", "problem", f"not running (its state is in {config.state_dir.absolute()})", advice)
    if note.get("is_stuck"):
        advice = "It is suspended, or its loop has made no progress for 10 minutes. Continue or restart it."
        return Check("agent", "problem", "running, but it gives no sign of life", advice)
    if is_in_use(config.state_dir, BORROWER):
        advice = "That takes seconds. If it lasts, continue or end the command: no slot closes meanwhile."
        return Check("agent", "warning", "an import, rename or forget is borrowing its state", advice)
    if note.get("starting", True):
        return Check(
            "agent", "warning", "it is starting or relearning, or an import holds its state", "Wait, and watch its log."
        )
    if config.web.enabled and not note["web"]:
        return Check("agent", "warning", "running without its web server", "Set web.listen to a free port.")
    return Check("agent", "ok", f"running, and serving {note['web']}" if note["web"] else "running")


def _check_state(config: Config, reader: Reader, is_working: bool) -> Iterator[Check]:
    until_s, now_s = reader.until_s(), time.time()
    if until_s is None:
        yield Check("closing", "ok", "no slot has closed yet")
    elif config.clock == "wall" and now_s < until_s - _LATE_S:
        finding = f"the host's clock says {iso(now_s)}, but slots have closed until {iso(until_s)}"
        yield Check("closing", "problem", finding, "Check the clock and NTP.")
    elif config.clock == "wall" and is_working and now_s > until_s + config.step_s + config.grace_s + _LATE_S:
        advice = "Closings wait for the broker and its backlog. If that is in order, restart the agent."
        yield Check("closing", "problem", f"no slot has closed since {iso(until_s)}", advice)
    else:
        yield Check("closing", "ok", f"slots have closed until {iso(until_s)}")

    if faults := reader.failing_experts():
        advice = "Forecasts go on from the other experts, or from persistence. Mend it, or take it out of the config."
        yield Check("experts", "warning", "\n".join(f"{name} {fault}" for name, fault in faults.items()), advice)

    if config.home and is_working and (problems := reader.home_problems()):
        yield Check("entities", "problem", "\n".join(problems), "See docs/home-assistant.md.")

    waiting = reader.waiting()
    backlog = ", ".join(f"{count:,} closings wait for {sink}" for sink, count in waiting.items() if count)
    if max(waiting.values(), default=0) > 1:
        advice = "They go out once the agent reaches the output. limits.outbox_mb and retention.outbox bound them."
        yield Check("outbox", "warning", backlog, advice)
    else:
        yield Check("outbox", "ok", backlog or "nothing waits")

    for sink, held in reader.aside().items():
        finding = f"{held.points:,} points of {held.meters:,} meters wait aside for {sink}\n{held.reason}"
        yield Check(
            "aside", "warning", finding, "Mend that at the server. They go out within minutes once it takes them."
        )


def _check_upkeep(config: Config, reader: Reader, note: dict[str, Any]) -> Iterator[Check]:
    if totals := [f"{name} {count:,}" for name, count in reader.counts().items() if name.startswith(_LOSSES)]:
        latest = reader.losses(time.time() - _LOSSES_SHOWN_S)[:5]
        advice = "The totals are for all time, and the view `set_aside` has more. If they grow, check the disk."
        yield Check("losses", "warning", "\n".join([", ".join(totals), *latest]), advice)
    if note and ((reload := reader.last_reload()).get("refused") or reload.get("waits")):
        yield Check("reload", "warning", reload["text"], "Correct the file and reload, or restart.")
    if note.get("backup"):
        yield Check("backups", "warning", f"the last failed: {note['backup']}", "Make room, or set backups.folder.")
    elif backups := backups_in(backups_of(config)):
        yield Check("backups", "ok", f"the newest of {len(backups)} is {backups[0]}")


def _check_disk(state_dir: Path) -> Check:
    folder = state_dir.absolute()
    free_mb = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free // 2**20
    if free_mb >= _LOW_DISK_MB:
        return Check("disk", "ok", f"{free_mb:,} MB free")
    advice = "Make room, or shorten retention.slots and retention.forecasts. A full disk stops the agent."
    return Check("disk", "problem" if free_mb < _FULL_DISK_MB else "warning", f"only {free_mb} MB free", advice)
