import tempfile
from pathlib import Path
from typing import Annotated

import typer

from scattermap.tools.options import Overrides
from scattermap.tools.progress import showing_progress


def command(
    recording: Annotated[
        Path, typer.Argument(help="Bursts or a stream of the whole array: .npy, .npz, .mat, SigMF or raw IQ.")
    ],
    pilots: Annotated[
        str, typer.Option(metavar="FILE", help="(users, chips) in .npy, .npz, .mat or CSV, or a code family.")
    ],
    out: Annotated[Path, typer.Option(metavar="RESULT.npz", help="Where the result goes.")],
    fast: Annotated[
        Path | None,
        typer.Option(metavar="RECORDING", help="Bursts to estimate behind the last sweep's beams."),
    ] = None,
    flowgraph: Annotated[
        str, typer.Option(metavar="NAME", help="The receiver: a file, or a shipped name.")
    ] = "live",
    settings: Overrides = None,
    noise_power: Annotated[
        float | None, typer.Option(metavar="P", help="Noise power at one antenna. Estimated if not given.")
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of each antenna's gain and phase.")
    ] = None,
    picture: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw the map: .png, .pdf or .svg.")
    ] = None,
) -> None:
    """Run the receiver over a recording, and save its map, covariances and beams."""
    from scattermap.flowgraphs.acquisition.job import Acquisition
    from scattermap.tools.pictures import check_picture_path, save_map

    if picture:
        check_picture_path(picture)
    with Acquisition(recording, pilots, fast, flowgraph, settings, noise_power, calibration) as job:
        taken = [recording, Path(pilots), fast, calibration, Path(flowgraph)]
        for path in filter(None, (out, picture)):
            _check_destination(path, taken)
            taken.append(path)
        with showing_progress("acquiring") as progress:
            result = job.run(progress)
        if picture:
            save_map(picture, job.system, result)
        job.save(result, out)
    system, found, paths = job.system, (result.groups >= 0).sum(), len(result.ccm_index)
    sweeps = "1 sweep" if job.sweeps == 1 else f"{job.sweeps} sweeps"
    print(f"{sweeps}: {system.antennas} antennas, bursts of {system.burst_length} samples")
    print(f"{found} of {system.users} users found, {paths} paths, noise power {result.noise_power:.3g}")
    print(f"result: {out}" + (f"\npicture: {picture}" if picture else ""))


def _check_destination(path: Path, taken: list[Path | None]) -> None:
    from scattermap.blocks import InputError
    from scattermap.blocks.core.files.atomic import check_replaceable, writable_folder

    try:
        check_replaceable(path)
        if any(other and other.resolve() == path.resolve() for other in taken):
            raise InputError(f"{path}: is named twice, and would be overwritten")
        tempfile.TemporaryFile(dir=writable_folder(path.parent)).close()
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None
