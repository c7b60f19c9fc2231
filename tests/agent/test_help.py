import subprocess
import sys


def test_help_lists_the_commands_without_importing_a_heavy_library():
    command = [sys.executable, "-X", "importtime", "-c", "from metercast.agent.cli import main; main()", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in result.stderr.splitlines()}
    assert "backtest" in result.stdout
    assert "typer" in imported
    assert not imported & {"torch", "pandas", "scipy", "river", "fastapi"}
