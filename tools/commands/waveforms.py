"""`scattermap waveforms`: what each user's transmitter plays."""

from pathlib import Path
from typing import Annotated, Any

import typer

from scattermap.tools.options import FlowgraphName, Overrides


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for user-0.sigmf-meta and the rest.")],
    flowgraph: FlowgraphName = "live",
    pilots: Annotated[str | None, typer.Option(help="A code family, or a file of (users, chips).")] = None,
    srs: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="5G SRS resources, in place of pilots.")
    ] = None,
    oversampling: Annotated[float, typer.Option(help="Samples a chip; 1 writes the bare chips.")] = 1.0,
    rolloff: Annotated[float, typer.Option(help="Of the root-raised-cosine pulse.")] = 0.35,
    period: Annotated[
        int | None, typer.Option(help="Chips from one burst to the next. By default, a multiple of 128.")
    ] = None,
    bursts: Annotated[int, typer.Option(help="Bursts in each file.")] = 1,
    sample_rate: Annotated[float | None, typer.Option(help="In Hz, for the metadata.")] = None,
    overrides: Overrides = None,
) -> None:
    """Write each user's transmit waveform as SigMF, to be played in a loop."""
    from scattermap.blocks import InputError, System
    from scattermap.blocks.io.waveform_files import Waveforms, write_waveforms
    from scattermap.flowgraphs import Flowgraph

    graph = Flowgraph.load(flowgraph)
    graph.override(overrides)
    if srs and pilots:
        raise InputError("give --pilots or --srs, not both")
    if srs or pilots:
        graph.system["srs"] = str(srs or "")
    keys = graph.system if pilots is None else _with_pilots(graph.system, pilots)
    settings = Waveforms.parse(
        {
            "oversampling": oversampling,
            "rolloff": rolloff,
            "period": period,
            "bursts": bursts,
            "sample_rate": sample_rate,
        }
    )
    print(write_waveforms(out, System.parse(keys, "system"), settings))


def _with_pilots(keys: dict[str, Any], pilots: str) -> dict[str, Any]:
    """A file gives the users and, unless it is set, the burst's length, as it does for `acquire`."""
    from scattermap.blocks import System

    if not Path(pilots).is_file():
        return keys | {"pilots": pilots}
    from scattermap.blocks.core.files.pilot_files import read_pilots

    users, chips = read_pilots(Path(pilots)).shape
    length = keys.get("burst_length", max(chips - System.parse(keys, "system").taps + 1, 2))
    return {"burst_length": length, "fast_length": length} | keys | {"pilots": pilots, "users": users}
