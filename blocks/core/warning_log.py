"""Gathers the warnings that are logged while a graph is checked or run."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Enough for a doubt about each user and each antenna of a large array, and still small in a status.
MAX_WARNINGS = 100
MAX_CHARACTERS = 1000

_current: ContextVar["WarningLog | None"] = ContextVar("warning_log", default=None)


class WarningLog(logging.Handler):
    """Holds each text once, in the order in which they came."""

    def __init__(self, texts: Iterable[str] = ()) -> None:
        super().__init__(logging.WARNING)
        self.texts = list(texts)

    @contextmanager
    def gathering(self, modules: Iterable[str] = ()) -> Iterator[None]:
        """Listen to Scattermap's loggers, and to those of the `modules` that define blocks."""
        loggers = {logging.getLogger(name.partition(".")[0]) for name in ("scattermap", *modules)}
        token = _current.set(self)
        for logger in loggers:
            logger.addHandler(self)
        try:
            yield
        finally:
            _current.reset(token)
            for logger in loggers:
                logger.removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if _current.get() not in (None, self):
            return  # It belongs to another run in this process.
        text = record.getMessage()[:MAX_CHARACTERS]
        if text not in self.texts and len(self.texts) < MAX_WARNINGS:
            self.texts.append(text)
        if logging.lastResort and not _is_shown(logging.getLogger(record.name)):
            logging.lastResort.handle(record)  # As Python would, if this handler were not there.


def _is_shown(logger: logging.Logger) -> bool:
    if any(not isinstance(handler, WarningLog) for handler in logger.handlers):
        return True
    return bool(logger.propagate and logger.parent and _is_shown(logger.parent))
