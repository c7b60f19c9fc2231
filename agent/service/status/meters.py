"""The checks of the meters. Ages count from the last closing, so a stopped agent does not make them all silent."""

from collections.abc import Iterator

from ....connectors.domain.grid import DAY_S, iso
from ....connectors.store.reader import Reader
from ...config import Config
from ...metering.decoder.dating import in_words
from .report import Check


def check_meters(config: Config, reader: Reader) -> Iterator[Check]:
    until_s = reader.until_s() or 0
    yield _check_silence(config, reader, until_s)
    rejections = [
        {"meter": row.meter, "reason": row.reason, "count": row.times, "last": iso(row.last_s)}
        for row in reader.rejections()
        if row.last_s > until_s - DAY_S
    ]
    if ahead := [row for row in rejections if row["reason"] == "ahead"]:
        finding = "stamps far ahead of the other meters' were set aside in the last day (counts are totals)"
        yield Check("clocks", "warning", finding, "Set these meters' clocks. Their readings then count again.", ahead)
    if rejections := [row for row in rejections if row["reason"] != "ahead"]:
        finding = "messages or readings were refused, set aside or repaired in the last day (counts are totals)"
        advice = "The log quotes bad messages, and docs/meters.md explains the reasons."
        if any(row["reason"] in ("too_old", "uncorrectable") for row in rejections):
            advice += " Load corrections that were refused from a file, with `metercast import --replace`."
        yield Check("rejections", "warning", finding, advice, rejections)
    warnings = [
        {"meter": row.meter, "warning": row.text, "last": iso(row.last_s)}
        for row in reader.warnings()
        if row.last_s > until_s - 7 * DAY_S
    ]
    if warnings:
        advice = "Check these meters. A warning stays here for a week, even if its cause has gone."
        yield Check("warnings", "warning", "metering has doubts", advice, warnings)


def _check_silence(config: Config, reader: Reader, until_s: int) -> Check:
    heard = {row.meter for row in reader.meters() if row.last_slot_s is not None and not row.derived}
    named = {entry.id for entry in config.meters if not entry.pattern}
    quiet = reader.silent_meters()
    retired = {name for name, last_s in quiet.items() if until_s - last_s > config.retire_after_s} - named
    silent: dict[str, str | None] = {name: iso(last_s) for name, last_s in quiet.items() if name not in retired}
    silent |= dict.fromkeys(sorted(named - heard) if until_s else ())  # before the first closing, none is late
    finding = f"{len(heard) - len(quiet):,} reporting, {len(silent):,} silent, {len(retired):,} retired"
    delays = reader.usual_delays()
    if late := [delay_s for name, delay_s in delays.items() if name not in quiet]:
        finding += f"; {len(late):,} usually late, by up to {in_words(max(late))}"
    if silent:
        advice = "Check each device and its topic. If one has a new id or is gone: `metercast rename` or `forget`."
        rows = [{"meter": name, "last": at} for name, at in silent.items()]
        for name, row in zip(silent, rows, strict=True):
            if name in delays:
                row["usual_delay"] = in_words(delays[name])
        return Check("meters", "warning", finding, advice, rows)
    if not heard:
        advice = "Loads appear when their slot closes. If none does, `metercast init` finds the meters on the broker."
        return Check("meters", "warning", "none has given a load yet", advice)
    return Check("meters", "ok", finding)
