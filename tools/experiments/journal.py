"""The finished trials, one JSON line each, kept as they come."""

import fcntl
import json
from pathlib import Path
from typing import Self

from scattermap.blocks import InputError, RunError
from scattermap.tools.experiments.trial import Sums, Trial

VERSION = 1
NAME = "trials.jsonl"


class Journal:
    def __init__(self, folder: Path) -> None:
        self.path = folder / NAME
        try:
            self._file = self.path.open("a+b", buffering=0)
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}") from None
        self._sums: dict[tuple[str, int], Sums] = {}

    def __enter__(self) -> Self:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._read()
        except BaseException as error:
            self._file.close()
            if isinstance(error, BlockingIOError):
                raise InputError(
                    f"{self.path.parent}: another experiment is running in this folder"
                ) from None
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def get(self, trial: Trial) -> Sums | None:
        return self._sums.get((trial.case.key, trial.seed))

    def forget(self) -> None:
        """Trials are run again, and their new lines outrank the old."""
        self._sums.clear()

    def add(self, trial: Trial, sums: Sums) -> None:
        case = trial.case
        line = {"version": VERSION, "case": case.key, "variant": case.variant, "value": case.value}
        self._write(json.dumps(line | {"seed": trial.seed, "sums": sums}, default=str) + "\n")
        self._sums[case.key, trial.seed] = sums

    def _write(self, text: str) -> None:
        try:
            self._file.write(text.encode())
        except OSError as error:
            raise RunError(f"{self.path}: cannot write: {error.strerror}") from None

    def _read(self) -> None:
        self._file.seek(0)
        data = self._file.read()
        for line in data.splitlines():
            try:
                entry = json.loads(line)
                if entry["version"] > VERSION:
                    break
                sums = {name: (float(total), float(count)) for name, (total, count) in entry["sums"].items()}
                self._sums[entry["case"], entry["seed"]] = sums
            except (ValueError, KeyError, TypeError, AttributeError):
                continue  # A line that a crash cut short. Its trial is run again.
        else:
            if data and not data.endswith(b"\n"):
                self._write("\n")
            return
        raise InputError(
            f"{self.path}: format version {entry['version']} is unknown; this release reads up to {VERSION}"
        )
