"""Turns what a block raises into a message that names it."""

import sysconfig
import traceback
from collections.abc import Collection
from pathlib import Path

from scattermap.blocks import InputError, RunError

_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    sysconfig.get_path("purelib"),
    str(Path(__file__).parents[1]),
    "<",
)


def explain(error: BaseException) -> str:
    """The error in one line, with the last place outside a library that it passed through."""
    text = f"{type(error).__name__}: {error}".removesuffix(": ")
    trace = traceback.extract_tb(error.__traceback__)
    own = [place for place in trace if not place.filename.startswith(_LIBRARIES)]
    return f"{text} ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else text


def refusal(name: str, error: BaseException, keys: Collection[str] = ()) -> InputError:
    """Block `name` refuses its settings. A message that starts with one of `keys` gets the full key."""
    if not isinstance(error, InputError):
        return InputError(f"{name}: {explain(error)}")
    subject = str(error).partition(":")[0]
    if subject.startswith(("system.", f"{name}.")):
        return InputError(str(error))
    is_key = subject.partition("[")[0].partition(".")[0] in keys or "unknown key" in str(error)
    return InputError(f"{name}.{error}" if is_key else f"{name}: {error}")


def failure(name: str, error: BaseException) -> InputError | RunError:
    """What ends a run when block `name` raises."""
    if isinstance(error, InputError):
        return refusal(name, error)
    return RunError(f"block '{name}' failed: {error if isinstance(error, RunError) else explain(error)}")
