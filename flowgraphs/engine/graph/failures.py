"""Turns what a block raises into a message that names it."""

from collections.abc import Collection

from scattermap.blocks.core.errors import InputError, RunError, explain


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
