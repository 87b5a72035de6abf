from pathlib import Path
from typing import Annotated

import typer

from scattermap.tools.options import Fresh, Scheduler, Trials, Workers


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the plots and their tables.")],
    trials: Trials = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    fresh: Fresh = False,
) -> None:
    """Make the paper's 11 result plots, each with a CSV. Run it again to resume."""
    from scattermap.tools.experiments.conduct import Venue, conduct
    from scattermap.tools.experiments.definition import PAPER_FOLDER, Experiment

    experiments = [Experiment.load(path, trials) for path in sorted(PAPER_FOLDER.glob("*.toml"))]
    for report in conduct(experiments, out, Venue(workers, scheduler), fresh=fresh, pdf=False):
        print(*report.paths, sep="\n")
