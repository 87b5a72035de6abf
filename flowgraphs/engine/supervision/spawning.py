"""Starts processes from a fresh interpreter, and ties their lives to this one's."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from scattermap.blocks import RunError
from scattermap.blocks.core.packing import Message, pack, unpack
from scattermap.flowgraphs.engine.runtime.native import adopt_orphans, die_with_parent

CHILD_VARIABLE = "SCATTERMAP_PARENT"

_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM}
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_ONE_THREAD = dict.fromkeys(_THREAD_VARIABLES, "1")
_adopting = threading.RLock()


class Launch(Message):
    """What a worker needs to find the supervisor. `main` is its address, if it is on another host."""

    run: int
    process: str
    number: int
    folder: str
    main: Any
    key_file: str | None
    memory: int | None
    is_compiled: bool


class Child:
    """A child process. Closing `stdin`, the pipe to it, asks it to end."""

    def __init__(self, pid: int, stdin: int) -> None:
        self.pid, self.stdin = pid, open(stdin, "wb")  # noqa: SIM115
        self._code: int | None = None

    def poll(self, flags: int = os.WNOHANG) -> int | None:
        """Its exit code, once it has ended."""
        try:
            if self._code is None and (ended := os.waitpid(self.pid, flags))[0]:
                self._code = os.waitstatus_to_exitcode(ended[1])
        except ChildProcessError:
            self._code = 0  # The program ignores SIGCHLD, so the code is lost.
        return self._code

    def kill(self) -> None:
        """With whatever it has started."""
        import psutil

        if self.poll() is None:
            with suppress(psutil.Error):
                for descendant in psutil.Process(self.pid).children(recursive=True):
                    descendant.kill()
            os.kill(self.pid, signal.SIGKILL)
            self.poll(0)
        self.stdin.close()


def spawn(module: str, file: Path, settings: list[Any], shared: int | None = None) -> list[Child]:
    """Run `module` once for each of `settings`, which pass through `file`. All inherit the file `shared`.

    Most of a worker's start is the imports that all have in common. So on Linux one interpreter makes them,
    forks the workers and ends, and this process adopts them. What they print goes to standard error.
    """
    with _adopting:
        if settings[1:] and not adopt_orphans(True):
            return [spawn(module, Path(f"{file}{n}"), [each], shared)[0] for n, each in enumerate(settings)]
        pipes = [os.pipe() for _ in settings]
        inputs = [each for each, _ in pipes]
        file.write_bytes(pack([sys.path, dict(zip(inputs, settings, strict=True))]))
        command = [sys.executable, "-P", "-m", f"{__package__}.{module}", str(file)]
        environment = os.environ | _ONE_THREAD | {CHILD_VARIABLE: str(os.getpid()), "PYTHONUNBUFFERED": "1"}
        # The child inherits the mask, so a Ctrl-C cannot reach it even before it can ignore one.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        try:
            kept = [*inputs, shared] if shared else inputs
            first = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=2, env=environment, pass_fds=kept
            )
            if settings[1:] and first.wait():
                raise RunError(f"the workers could not be started (exit code {first.returncode})")
            first.returncode = 0  # From here on, Child waits for it.
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            if settings[1:]:
                adopt_orphans(False)
            for each in inputs:
                os.close(each)
    pids = unpack(file.read_bytes()) if settings[1:] else [first.pid]
    return [Child(pid, stdin) for pid, (_, stdin) in zip(pids, pipes, strict=True)]


def settle_in(prepare: Callable[[Any], None] = lambda settings: None) -> Any:
    """The first call of a spawned process, which must have no other thread yet. Returns its settings.

    `prepare` gets each process's settings just before its fork, so all later ones share what it loads.
    """
    for each in _STOP_SIGNALS:
        signal.signal(each, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
    file = Path(sys.argv[1])
    try:
        search_path, settings = unpack(file.read_bytes())
    except FileNotFoundError:
        sys.exit()
    sys.path += [each for each in search_path if each not in sys.path]
    own = _fork(settings, file, prepare) if len(settings) > 1 else next(iter(settings))
    os.dup2(own, 0)
    for each in settings:
        os.close(each)
    die_with_parent()
    if os.environ.get(CHILD_VARIABLE) != str(os.getppid()):
        sys.exit()  # The parent died before it could be watched.
    return settings[own]


def _fork(inputs: dict[int, Any], file: Path, prepare: Callable[[Any], None]) -> int:
    """Returns in each child with its input, once it has been adopted. The pids are left in `file`."""
    forker, pids = os.getpid(), []
    for each, settings in inputs.items():
        prepare(settings)
        if not (pid := os.fork()):
            while os.getppid() == forker:
                time.sleep(0.002)
            return each
        pids.append(pid)
    file.write_bytes(pack(pids))
    os._exit(0)
