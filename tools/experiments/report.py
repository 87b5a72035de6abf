"""Writes an experiment's tables and plots."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from scattermap.tools.experiments import statistics, tables
from scattermap.tools.experiments.cases import Case
from scattermap.tools.experiments.definition import Experiment
from scattermap.tools.experiments.trial import Sums, Trial


class Report(NamedTuple):
    text: str
    paths: list[Path]


def write_report(
    experiment: Experiment, cases: Sequence[Case], results: Sequence[Sequence[Sums]], folder: Path, pdf: bool
) -> Report:
    options, written = experiment.options, list[Path]()

    def named(part: str, among: Sequence[str], *suffixes: str) -> list[Path]:
        stem = experiment.name + (f"-{re.sub(r'[^A-Za-z0-9_]', '_', part)}" if len(among) > 1 else "")
        written.extend(folder / (stem + suffix) for suffix in suffixes)
        return written[-len(suffixes) :]

    found = dict.fromkeys(name for trials in results for sums in trials for name in sums)
    metrics = list(found) if options.metrics is None else options.metrics
    plots = metrics if options.plots is None else options.plots
    points = list(statistics.points(cases, results, list(dict.fromkeys(metrics + plots))))
    setting, pictures = options.swept.key if options.swept else "", (".png", ".pdf") if pdf else (".png",)
    if points:
        tables.write_points(named("", [], ".csv")[0], setting, points)
    if not plots and not options.maps:
        return Report(tables.as_text(setting, points), written)
    # Matplotlib takes longer to import than a small experiment takes to run.
    from scattermap.tools.experiments.curves import save_curves
    from scattermap.tools.experiments.maps import Snapshot, save_maps

    for metric in plots:
        if own := [point for point in points if point.metric == metric]:
            save_curves(named(metric, plots, *pictures), experiment, own)

    last = {case.variant: case for case in cases}.values()
    shots = [Snapshot.of(Trial(case, options.seed)) for case in last] if options.maps else []
    for kind in options.maps:
        table, *drawn = named(kind, [*options.maps, *metrics], ".csv", *pictures)
        save_maps(kind, drawn, table, options.title or experiment.name, shots)
    return Report(tables.as_text(setting, points), written)
