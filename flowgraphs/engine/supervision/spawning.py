"""Starts a fresh interpreter, and ties its life to its parent's."""

import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

from scattermap.blocks.core.packing import Message, pack, unpack
from scattermap.flowgraphs.engine.runtime.native import die_with_parent

CHILD_VARIABLE = "SCATTERMAP_PARENT"

_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM}
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_ONE_THREAD = dict.fromkeys(_THREAD_VARIABLES, "1")


class Launch(Message):
    """What a worker needs to find the supervisor. `main` is its address, if it is on another host."""

    run: int
    process: str
    number: int
    folder: str
    main: Any
    key_file: str | None
    memory: int | None


def spawn(module: str, file: Path, settings: Any, label: str, *shared: int) -> "subprocess.Popen[bytes]":
    """Run `module` with `settings`, which pass through `file`. Closing the child's stdin asks it to end.

    What the child prints goes to standard error. `label` is only there to be seen in `ps`.
    The child inherits the file descriptors `shared`.
    """
    file.write_bytes(pack([sys.path, settings]))
    environment = os.environ | _ONE_THREAD | {CHILD_VARIABLE: str(os.getpid()), "PYTHONUNBUFFERED": "1"}
    # The child inherits the mask, so a Ctrl-C cannot reach it even before it can ignore one.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    try:
        command = [sys.executable, "-P", "-m", f"{__package__}.{module}", str(file), label]
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=2, env=environment, pass_fds=shared)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def settle_in() -> Any:
    """The first call of a spawned process. Returns its settings."""
    for each in _STOP_SIGNALS:
        signal.signal(each, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
    die_with_parent()
    if os.environ.get(CHILD_VARIABLE) != str(os.getppid()):
        sys.exit()  # The parent died before it could be watched.
    try:
        search_path, settings = unpack(Path(sys.argv[1]).read_bytes())
    except FileNotFoundError:
        sys.exit()
    sys.path += [each for each in search_path if each not in sys.path]
    return settings
