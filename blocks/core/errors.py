"""The two errors that commands report without a traceback, and the wording of their messages."""

import sysconfig
import traceback
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from pathlib import Path

_CALLERS_OF_BLOCKS = ("scattermap.flowgraphs.engine", "scattermap.blocks.catalog")


class InputError(ValueError):
    """Bad input. The message names the file or key and the cause; commands exit with code 2."""


class RunError(RuntimeError):
    """A failure while running. The message names the block; commands exit with code 1."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest choice, or else all of them."""
    names = sorted(choices)
    close = get_close_matches(word, names, n=1)
    if close:
        return f"did you mean '{close[0]}'?"
    return f"choose from {', '.join(names)}" if names else "there are none"


def explain(error: BaseException) -> str:
    """Any error in one line, with the last place outside a library and the engine that it passed through."""
    libraries = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), "<")
    places = [
        f" ({Path(frame.f_code.co_filename).name}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_code.co_filename.startswith(libraries)
        and not str(frame.f_globals.get("__name__")).startswith(_CALLERS_OF_BLOCKS)
    ]
    return f"{type(error).__name__}: {error}".removesuffix(": ") + "".join(places[-1:])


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
