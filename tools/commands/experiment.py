from pathlib import Path
from typing import Annotated

import typer

from scattermap.tools.options import Fresh, Overrides, Scheduler, Trials, Workers


def command(
    file: Annotated[
        str, typer.Argument(help="An experiment file, or a shipped name such as receivers or ber.")
    ],
    out: Annotated[Path | None, typer.Option(help="Folder for the results; out/NAME if unset.")] = None,
    trials: Trials = None,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    fresh: Fresh = False,
) -> None:
    """Compare variants of a flowgraph on the same random channels. Run it again to resume."""
    from scattermap.tools.experiments.conduct import Venue, conduct
    from scattermap.tools.experiments.definition import Experiment

    experiment = Experiment.load(file, trials)
    folder = out or Path("out", experiment.name)
    (report,) = conduct([experiment], folder, Venue(workers, scheduler), overrides or (), fresh)
    print(*filter(None, [report.text, "\n".join(map(str, report.paths))]), sep="\n\n")
