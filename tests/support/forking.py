"""Starting Python programs as forks of a process that has imported torch, which spares each about three seconds.

Nothing of metercast is imported before the fork. Only tests start programs this way: benchmarks time real starts.
"""

import contextlib
import gc
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

_parent: "Parent | None" = None


class Fork:
    """As much of `Popen` as the tests use."""

    def __init__(self, pid: int, exit_file: Path) -> None:
        self.pid, self._exit_file = pid, exit_file

    def poll(self) -> int | None:
        return int(self._exit_file.read_text()) if self._exit_file.exists() else None

    def wait(self, timeout: float = 600) -> int:
        until_s = time.monotonic() + timeout
        while (code := self.poll()) is None:
            if time.monotonic() > until_s:
                raise subprocess.TimeoutExpired(f"process {self.pid}", timeout)
            time.sleep(0.01)
        return code

    def send_signal(self, number: int) -> None:
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self) -> None:
        self.send_signal(signal.SIGTERM)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)


Process = Fork | subprocess.Popen[bytes]


class Parent:
    def __init__(self, folder: Path) -> None:
        self.environment, self._folder, self._count = dict(os.environ), folder, 0
        self._process: subprocess.Popen[str] | None = None

    def fork(self, words: list[str], streams: list[str], environment: dict[str, str]) -> Fork:
        if self._process is None:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            self._process = subprocess.Popen([sys.executable, __file__], env=self.environment, **pipes)
        self._count += 1
        exit_file = self._folder / str(self._count)
        order = [words, streams, environment, str(Path.cwd()), str(exit_file)]
        print(json.dumps(order), file=self._process.stdin, flush=True)
        return Fork(int(self._process.stdout.readline()), exit_file)

    def close(self) -> None:
        if self._process:
            self._process.stdin.close()
            self._process.stdout.close()
            self._process.wait()


@contextlib.contextmanager
def enabled() -> Iterator[None]:
    global _parent
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Parent(Path(folder))) as parent:
        _parent = parent if sys.platform == "linux" else None  # elsewhere, libraries may not bear a fork
        yield
        _parent = None


def start(
    code: str,
    arguments: Sequence[object],
    environment: Mapping[str, str],
    stdout: Path,
    stderr: Path,
    stdin: Path = Path(os.devnull),
) -> Process:
    """Like `python -c CODE ARGUMENTS`. The output is added to the ends of the files."""
    words = [code, *map(str, arguments)]
    if _parent and _for_python(environment) == _for_python(_parent.environment):
        return _parent.fork(words, [str(stdin), str(stdout), str(stderr)], dict(environment))
    with stdin.open("rb") as given, stdout.open("ab") as out, stderr.open("ab") as errors:
        return subprocess.Popen([sys.executable, "-c", *words], stdin=given, stdout=out, stderr=errors, env=environment)


def run(
    code: str, arguments: Sequence[object], environment: Mapping[str, str], answer: str = ""
) -> subprocess.CompletedProcess[str]:
    with tempfile.TemporaryDirectory() as folder:
        stdout, stderr, stdin = (Path(folder, name) for name in ("out", "errors", "in"))
        stdin.write_text(answer)
        process = start(code, arguments, environment, stdout, stderr, stdin)
        try:
            return subprocess.CompletedProcess(arguments, process.wait(120), stdout.read_text(), stderr.read_text())
        finally:
            process.kill()
            process.wait()


def _for_python(environment: Mapping[str, str]) -> dict[str, str]:
    """The variables that count only before a fork."""
    return {name: value for name, value in environment.items() if name.startswith(("PYTHON", "OMP_", "TZ"))}


def _serve() -> str:
    """Returns the code to run, and only in a fork. Between that and this process stands one that awaits its exit."""
    import torch  # noqa: F401

    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    for line in sys.stdin:
        if os.fork():
            continue
        (code, *arguments), streams, environment, folder, exit_file = json.loads(line)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        if pid := os.fork():
            print(pid, flush=True)
            with contextlib.suppress(OSError):  # the tests may be over
                draft = Path(f"{exit_file}.draft")
                draft.write_text(str(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])))
                draft.rename(exit_file)
            os._exit(0)
        for number, path in enumerate(streams):
            opened = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT if number else os.O_RDONLY)
            os.dup2(opened, number)
            os.close(opened)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        sys.argv, sys.path[0] = ["-c", *arguments], ""
        return code
    os._exit(0)


if __name__ == "__main__":
    exec(_serve(), {"__name__": "__main__"})
