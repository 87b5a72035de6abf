"""What `run --out` saves."""

import json
from pathlib import Path

from scattermap.blocks import Beams, ChannelEstimates, Covariances, SparsityMap, System, Truth
from scattermap.blocks.core.files.atomic import replacing
from scattermap.flowgraphs import Result, Summary
from scattermap.tools.pictures import save_map


def save(folder: Path, system: System, summary: Summary) -> dict[str, Path]:
    """Write the summary and, if the run completed a sweep, its last result and picture. Gives their paths."""
    paths = {"summary": folder / "summary.json"}
    with replacing(paths["summary"]) as scratch:
        scratch.write_text(json.dumps(summary.as_dict(), indent=2) + "\n")
    found, covariances, beams = (
        summary.latest(SparsityMap),
        summary.latest(Covariances),
        summary.latest(Beams),
    )
    if found is None or covariances is None or beams is None:
        return paths
    estimates = summary.latest(ChannelEstimates)
    # With a delay in the loop, the last estimates were made behind older beams than these.
    channel = estimates.channel if estimates and estimates.bursts.beams.sweep == beams.sweep else None
    result = Result.of(system, found, covariances, beams, channel)
    paths |= {"result": folder / "result.npz", "picture": folder / "map.png"}
    result.save(paths["result"])
    save_map(paths["picture"], system, result, summary.latest(Truth))
    return paths
