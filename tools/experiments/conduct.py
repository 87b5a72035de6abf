"""Runs the trials that a journal still lacks."""

import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from scattermap.blocks import InputError
from scattermap.blocks.core.errors import suggest
from scattermap.blocks.core.files.atomic import writable_folder
from scattermap.blocks.dsp.numerics.threads import usable_cores
from scattermap.tools.experiments.cases import Case, make_cases
from scattermap.tools.experiments.cluster import cluster_pool
from scattermap.tools.experiments.definition import Experiment
from scattermap.tools.experiments.journal import Journal
from scattermap.tools.experiments.parcel import Parcel
from scattermap.tools.experiments.pool import Pool, local_pool
from scattermap.tools.experiments.report import Report, write_report
from scattermap.tools.experiments.trial import Trial
from scattermap.tools.progress import showing_progress
from scattermap.tools.signals import StoppedEarly, stop_requests

MAX_RUNS = 2_000_000
POLL_S = 0.1


class Venue(NamedTuple):
    workers: int | None = None
    scheduler: str | None = None

    def pool(self, cases: Sequence[Case], trials: int) -> AbstractContextManager[Pool]:
        if self.scheduler is not None:
            return cluster_pool(self.scheduler, Parcel.of(cases))
        return local_pool(min(self.workers or usable_cores(), trials))


class _Study(NamedTuple):
    experiment: Experiment
    cases: list[Case]

    @property
    def seeds(self) -> range:
        options = self.experiment.options
        return range(options.seed, options.seed + options.trials)

    def trials(self) -> Iterator[Trial]:
        """Seed by seed, so that a bad case shows early."""
        return (Trial(case, seed) for seed in self.seeds for case in self.cases)

    def probes(self) -> list[Trial]:
        """One trial of each variant."""
        return [Trial(case, self.seeds[0]) for case in {each.variant: each for each in self.cases}.values()]

    def check_metrics(self, journal: Journal) -> None:
        options, path = self.experiment.options, self.experiment.path
        found = {name for probe in self.probes() for name in journal.get(probe) or ()}
        if not found and not options.maps:
            raise InputError(f"{path}: no block gives a score; the flowgraph needs a scorer and an emulator")
        for name in (options.metrics or []) + (options.plots or []):
            if name not in found:
                raise InputError(f"{path}: metrics: no variant gives '{name}'; {suggest(name, found)}")


def conduct(
    experiments: Sequence[Experiment],
    folder: Path,
    venue: Venue,
    overrides: Sequence[str] = (),
    fresh: bool = False,
    pdf: bool = True,
) -> list[Report]:
    """Run the experiments, or what is left of them, and write their reports into `folder`."""
    if venue.workers and venue.scheduler is not None:
        raise InputError("--workers: sets the local processes, and cannot go with --scheduler")
    with stop_requests() as stop_requested:
        studies = [_Study(each, make_cases(each, overrides)) for each in experiments]
        runs = sum(len(study.cases) * len(study.seeds) for study in studies)
        if runs > MAX_RUNS:
            raise InputError(f"variants x values x trials is {runs:,}, past the limit of {MAX_RUNS:,}")
        with Journal(writable_folder(folder)) as journal:
            if fresh:
                journal.forget()
            _run_missing(studies, journal, venue, stop_requested)
            results = [
                [[journal.get(Trial(case, seed)) or {} for seed in study.seeds] for case in study.cases]
                for study in studies
            ]
            return [
                write_report(*study, sums, folder, pdf) for study, sums in zip(studies, results, strict=True)
            ]


def _run_missing(studies: list[_Study], journal: Journal, venue: Venue, stop: Callable[[], bool]) -> None:
    def missing(trials: Iterator[Trial]) -> list[Trial]:
        """Experiments may share cases, which are run once."""
        return list(
            {(each.case.key, each.seed): each for each in trials if journal.get(each) is None}.values()
        )

    def every_trial() -> Iterator[Trial]:
        return (trial for study in studies for trial in study.trials())

    total, left = len({(each.case.key, each.seed) for each in every_trial()}), len(missing(every_trial()))
    if left < total:
        print(f"{total - left} of {total} trials are already in {journal.path}", file=sys.stderr)
    if not left:
        for study in studies:
            study.check_metrics(journal)
        return
    done, warned = 0, set[str]()
    cases = [case for study in studies for case in study.cases]
    with venue.pool(cases, left) as pool, showing_progress(f"{left} trials") as progress:
        for trials in ((probe for study in studies for probe in study.probes()), every_trial()):
            for warnings in _finishing(pool, missing(trials), journal, stop):
                done += 1
                progress(done / left)
                for text in set(warnings) - warned:
                    logging.getLogger(__name__).warning("%s", text)
                warned.update(warnings)
            if stop():
                count = f"{total - left + done} of {total} trials"
                raise StoppedEarly(f"stopped after {count}; the same command goes on from there")
            for study in studies:
                study.check_metrics(journal)


def _finishing(
    pool: Pool, trials: list[Trial], journal: Journal, stop: Callable[[], bool]
) -> Iterator[list[str]]:
    """Journals each trial as it finishes, and yields its warnings. A failure loses no other result."""
    waiting, running = iter(trials), dict[Any, Trial]()
    while True:
        stopping = stop()
        for trial in islice(waiting, 0 if stopping else max(pool.room() - len(running), 0)):
            running[pool.submit(trial)] = trial
        if not running:
            return
        failure = None
        for future in pool.finished(running, 0 if stopping else POLL_S):
            try:
                sums, warnings = pool.outcome(future)
            except Exception as error:
                failure = failure or error
            else:
                journal.add(running.pop(future), sums)
                yield warnings
        if stopping:
            return
        if failure and not stop():
            raise failure
