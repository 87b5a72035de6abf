"""The two errors that commands report without a traceback."""

import sysconfig
import traceback
from collections.abc import Iterable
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
