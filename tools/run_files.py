"""What `run --out` saves."""

import json
from pathlib import Path

from scattermap.blocks import (
    Beams,
    ChannelEstimates,
    Covariances,
    Paths,
    SparsityMap,
    System,
    Transmitters,
    Truth,
)
from scattermap.blocks.core.files.atomic import replacing
from scattermap.flowgraphs import Result, Summary
from scattermap.tools.terminal import final_object


def save(folder: Path, system: System, summary: Summary) -> dict[str, Path]:
    """Write the summary and, if the run completed a sweep, its last result and picture. Gives their paths."""
    paths = {"summary": folder / "summary.json"}
    with replacing(paths["summary"]) as scratch:
        scratch.write_text(json.dumps(final_object(summary, system), indent=2) + "\n")
    found, covariances, beams = (
        summary.latest(SparsityMap),
        summary.latest(Covariances),
        summary.latest(Beams),
    )
    if found is None or covariances is None or beams is None:
        return paths
    estimates = summary.latest(ChannelEstimates)
    # With a delay in the loop, the last estimates were made behind older beams than these.
    if estimates and estimates.bursts.beams.sweep != beams.sweep:
        estimates = None
    result = Result.of(
        system,
        found,
        covariances,
        beams,
        estimates.channel if estimates else None,
        response=estimates.response if estimates else None,
        paths=summary.latest(Paths),
        transmitters=summary.latest(Transmitters),
        warnings=summary.warnings,
    )
    names = {"result": "result.npz", "for MATLAB": "result.mat"}
    if result.path_user is not None:
        names["paths"] = "paths.csv"
    for what, name in names.items():
        paths[what] = folder / name
        result.save(paths[what])
    paths["picture"] = folder / "map.png"
    result.plot(paths["picture"], summary.latest(Truth))
    return paths
