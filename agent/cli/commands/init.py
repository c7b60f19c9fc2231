"""`metercast init`."""

import os
import shlex
import sys
import time
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from ....connectors.domain.errors import InputError, UnavailableError, writing_to
from ...config import Config, load_config
from ...config.home_assistant import TOKEN_VARIABLE
from ...config.section import parse_duration
from ._state_options import USUAL_CONFIG, exit_on

_MAX_DURATION_S = 3600


def command(
    home_assistant: Annotated[
        str | None, typer.Option(metavar="URL", help="Read this Home Assistant's Energy dashboard, and not a broker.")
    ] = None,
    token_file: Annotated[
        Path | None, typer.Option(help=f"A file with its token, which the config names. Or set {TOKEN_VARIABLE}.")
    ] = None,
    url: Annotated[
        str | None, typer.Option(help="The broker: mqtt://, mqtts://, ws:// or wss://.", show_default="this machine")
    ] = None,
    user: Annotated[str | None, typer.Option(help="The user name at the broker.")] = None,
    password: Annotated[str | None, typer.Option(help="Or set METERCAST_MQTT__PASSWORD.")] = None,
    password_file: Annotated[
        Path | None, typer.Option(help="A file with the password, which the config names.")
    ] = None,
    save_password: Annotated[bool, typer.Option("--save-password", help="Write the password into the config.")] = False,
    ca_file: Annotated[Path | None, typer.Option(help="The broker's CA certificate.")] = None,
    duration: Annotated[str, typer.Option(help="How long to listen, up to 1h. Ctrl-C ends it early.")] = "60s",
    victron: Annotated[
        list[str] | None, typer.Option(metavar="PORTAL_ID", help="Wake this Victron system, if it is silent.")
    ] = None,
    timezone: Annotated[str | None, typer.Option(help="Such as Europe/Berlin.", show_default="this machine's")] = None,
    out: Annotated[Path, typer.Option("--out", "-o", help="The config to write.")] = USUAL_CONFIG,
    force: Annotated[bool, typer.Option("--force", help="Replace that file if it exists.")] = False,
) -> None:
    """Find the meters on a broker or in Home Assistant, and write a commented config."""
    from ..discovery.findings import conclude
    from ..discovery.listening import listen
    from ..discovery.survey import Survey
    from ..discovery.writing import config_text, plain, table

    seconds = parse_duration(f"{duration}s" if duration.isdecimal() else duration)
    if not 0 < seconds <= _MAX_DURATION_S:
        raise InputError("--duration must be from 1s to 1h")
    if not all(portal.isalnum() for portal in victron or ()):
        raise InputError("--victron takes a VRM portal id, such as c0ffee123456")
    if out.exists() and not force:
        raise InputError(f"{out} exists: name another file with --out, or replace it with --force")
    if out.is_dir() or not os.access(out.parent, os.W_OK):
        raise InputError(f"cannot write {out}: name a file in a folder that exists and can be written to")
    url = f"mqtt://{url}" if url and "://" not in url else url
    given = {"url": url, "user": user, "password": password, "password_file": password_file, "ca_file": ca_file}
    if home_assistant is not None:
        home = {
            "url": home_assistant if "://" in home_assistant else f"http://{home_assistant}",
            "token_file": token_file,
        }
        config = load_config(None, mqtt=given, timezone=timezone, home_assistant=home)
        _from_home_assistant(config, _broker_keys(config, save_password) if url else {}, out, force)
        return
    if token_file:
        raise InputError("--token-file goes with --home-assistant")
    config = load_config(None, mqtt=given, timezone=timezone)
    zone = config.given_timezone or _host_zone()
    settings, survey = config.mqtt.settings, Survey()

    def show_progress(left_s: float) -> None:
        if sys.stderr.isatty():
            print(f"\r{survey.messages:,} messages, {left_s:.0f} s to go  ", end="", file=sys.stderr, flush=True)

    print(f"Listening to {settings.address} for {seconds} s. Ctrl-C ends it early.", file=sys.stderr, flush=True)
    listen(settings, seconds, survey.hear, victron or (), show_progress)
    print(f"\r{'':40}\r" * sys.stderr.isatty() + f"Heard {survey.messages:,} messages.\n", file=sys.stderr)
    findings = conclude(survey)
    if findings.meters or findings.sensors:
        _say("\n".join(table(findings)) + "\n")
    if not findings.meters:
        _say("No meter was recognised. Some report seldom: try --duration 6m. For others, see docs/meters.md.\n")
    for note in findings.notes:
        _say(plain(note) + "\n")

    mqtt = _broker_keys(config, save_password)
    needs_password = bool(settings.password) and not mqtt.keys() & {"password", "password_file"}
    _write(out, config_text(findings, zone, mqtt, needs_password), force, "password" in mqtt)
    count = len(findings.meters)
    _say(f"Wrote {out}, with {count} meter{'s' * (count != 1)} and the time zone {zone}. Look it over, then:\n")
    _say(f"  {'METERCAST_MQTT__PASSWORD=... ' * needs_password}metercast run -c {shlex.quote(str(out))}")
    if needs_password:
        _say("\nThe password is not in the file. --save-password or --password-file would spare you the variable.")


def _from_home_assistant(config: Config, mqtt: dict[str, str], out: Path, force: bool) -> None:
    from ....connectors.home_assistant.client import Client
    from ....connectors.home_assistant.dashboard import survey
    from ..discovery.energy_dashboard import config_text, table
    from ..discovery.writing import plain

    assert config.home
    with exit_on(UnavailableError), closing(Client(config.home.settings)) as client:
        client.connect()
        home = survey(client, time.time())
    zone = config.given_timezone or str(client.config.get("time_zone"))
    files = {key: str(path.absolute()) for key in ("token_file", "ca_file") if (path := getattr(config.home, key))}
    text = config_text(home, client.config, zone, {"url": config.home.settings.url} | files, mqtt)
    _write(out, text, force, "password" in mqtt)
    _say("\n".join([*table(home), "", *(plain(note) + "\n" for note in home.notes)]))
    _say(f"Wrote {out}, with the time zone {plain(zone)}. Look it over, then:\n")
    _say(f"  {f'{TOKEN_VARIABLE}=... ' * ('token_file' not in files)}metercast run -c {shlex.quote(str(out))}")


def _broker_keys(config: Config, save_password: bool) -> dict[str, str]:
    settings = config.mqtt.settings
    mqtt = {"url": config.mqtt.url} | ({"user": settings.user} if settings.user is not None else {})
    for key in ("password_file", "ca_file", "cert_file", "key_file"):
        mqtt |= {key: str(path.absolute())} if (path := getattr(config.mqtt, key)) else {}
    mqtt |= {"password": settings.password} if save_password and settings.password else {}
    return mqtt


def _write(out: Path, text: str, force: bool, is_secret: bool) -> None:
    with writing_to(out), out.open("w" if force else "x", encoding="utf-8") as file:
        if is_secret:
            out.chmod(0o600)
        file.write(text)


def _say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


def _host_zone() -> str:
    import zoneinfo

    import tzlocal

    try:
        return zoneinfo.ZoneInfo(tzlocal.get_localzone_name()).key
    except (LookupError, ValueError, TypeError, OSError):
        print("This machine's time zone has no name, so UTC is used: set --timezone.", file=sys.stderr)
        return "UTC"
