"""The `scattermap` command."""

import io
import logging
import os
import pkgutil
import sys
from importlib import import_module

import typer

from scattermap.tools import commands
from scattermap.tools.signals import StoppedEarly


def _build(names: list[str]) -> typer.Typer:
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback(help="A streaming receiver for hybrid massive-MIMO arrays.")(lambda: None)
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
    logging.basicConfig(format="scattermap: warning: %(message)s", level=logging.WARNING)
    from scattermap.blocks.core.errors import InputError, RunError

    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    # Importing only the command that was asked for keeps start-up short.
    asked = [name for name in names if name in sys.argv[1:2]]
    try:
        _build(asked or names)(prog_name="scattermap")
    except (InputError, RunError, StoppedEarly) as error:
        print(f"scattermap: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1 if isinstance(error, RunError) else 130)
