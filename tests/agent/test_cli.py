import tomllib
from pathlib import Path

from servers import free_port
from typer.testing import CliRunner

from metercast.agent.cli import build_app


def test_the_version_is_the_projects():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    result = CliRunner().invoke(build_app(), ["--version"])
    assert (result.exit_code, result.stdout) == (0, f"metercast {project['version']}\n")


def test_a_config_that_is_here_but_not_named_is_pointed_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("METERCAST_MQTT__URL", f"mqtt://127.0.0.1:{free_port()}")

    def is_hinted(*flags):
        return "pass -c metercast.toml" in CliRunner().invoke(build_app(), ["status", *flags]).stderr

    assert not is_hinted()
    Path("metercast.toml").write_text('step = "15m"')
    assert is_hinted()
    assert not is_hinted("-c", "metercast.toml")
