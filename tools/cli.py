"""The `scattermap` command."""

import io
import logging
import os
import pkgutil
import sys
import threading
import time
import traceback
from importlib import import_module
from typing import Annotated

import typer

from scattermap.tools import commands
from scattermap.tools.signals import StoppedEarly, exit_at_once

# A graph may be checked more than once on its way to a run, and would repeat each warning.
REPEAT_AFTER_S = 30.0


class _Messages(logging.StreamHandler):
    """Prints warnings and notes on standard error."""

    def __init__(self) -> None:
        super().__init__()
        self._shown_at: dict[str, float] = {}

    def format(self, record: logging.LogRecord) -> str:
        label = "note" if record.levelno < logging.WARNING else "warning"
        return f"scattermap: {label}: {super().format(record)}"

    def emit(self, record: logging.LogRecord) -> None:
        now = time.monotonic()
        self._shown_at = {text: at for text, at in self._shown_at.items() if at > now - REPEAT_AFTER_S}
        if (text := record.getMessage()) not in self._shown_at:
            self._shown_at[text] = now
            self.stream = sys.stderr  # The live view puts its own in place, to keep the lines above itself.
            super().emit(record)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"scattermap {version('scattermap')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    traceback: Annotated[
        bool, typer.Option("--traceback", help="With any command: show the whole traceback of an error.")
    ] = False,
) -> None:
    """A streaming receiver for hybrid massive-MIMO arrays."""


def _build(names: list[str]) -> typer.Typer:
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_options)
    for name in names:
        module = import_module(f"{commands.__name__}.{name}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(module.command)
    return app


def main() -> None:
    """Exit codes: 0 done, 2 bad input, 1 a failure while running, 130 interrupted."""
    # The matrices are small: BLAS threads only spin, and would change the rounding between runners.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A terminal that lacks a sign must not end a run.
    logging.getLogger().addHandler(_Messages())
    logging.getLogger("scattermap").setLevel(logging.INFO)
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # Its font cache is no doubt about a result.
    from scattermap.blocks.core.errors import InputError, RunError

    arguments = [each for each in sys.argv[1:] if each != "--traceback"]
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    # Importing only the command that was asked for keeps start-up short.
    asked = [name for name in names if name in arguments[:1]]
    try:
        _build(asked or names)(arguments, prog_name="scattermap")
    except (InputError, RunError, StoppedEarly) as error:
        text, code = (
            str(error),
            2 if isinstance(error, InputError) else 1 if isinstance(error, RunError) else 130,
        )
        if "--traceback" in sys.argv:
            print(_traceback(error), file=sys.stderr)
        elif code == 1 and error.__cause__:
            text += "; --traceback shows more"
        if any(thread.name == "scattermap" and _lingers(thread) for thread in threading.enumerate()):
            exit_at_once(text, code)
        print(f"scattermap: {text}", file=sys.stderr)
        sys.exit(code)


def _traceback(error: BaseException) -> str:
    """Of what a block raised, without the errors that passed it on."""
    from scattermap.flowgraphs.engine.supervision.supervisor import WorkerTraceback

    if isinstance(error, WorkerTraceback):
        return str(error).strip()
    if (earlier := error.__cause__ or error.__context__) and type(error).__module__.startswith("scattermap."):
        return _traceback(earlier)
    return "".join(traceback.format_exception(error)).strip()


def _lingers(run: threading.Thread) -> bool:
    """A block that is stuck may hold something that Python's own exit would wait for."""
    run.join(1)
    return run.is_alive()
