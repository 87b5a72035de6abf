import tempfile
from pathlib import Path
from typing import Annotated

import typer

from scattermap.tools.options import Overrides
from scattermap.tools.progress import showing_progress


def command(
    recording: Annotated[
        list[Path],
        typer.Argument(
            help="Bursts or a stream of the whole array: .npy, .npz, .mat, SigMF or raw IQ. "
            "Or a file for each channel."
        ),
    ],
    out: Annotated[
        Path,
        typer.Option(
            metavar="RESULT", help="Where the result goes: .npz, .mat, or .csv for the paths alone."
        ),
    ],
    pilots: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="(users, chips) in .npy, .npz, .mat or CSV, or a code family."),
    ] = None,
    csi: Annotated[
        bool,
        typer.Option(
            "--csi",
            help="In place of --pilots: the recording holds OFDM channel estimates, (snapshots, users, "
            "antennas, subcarriers).",
        ),
    ] = False,
    srs: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.json",
            help="In place of --pilots: the 5G SRS that a resource grid or a stream holds.",
        ),
    ] = None,
    array: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A table of positions, or a short form such as circle:5."),
    ] = None,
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
        Path | None, typer.Option(metavar="FILE", help="Also draw the paths and beams: .png, .pdf or .svg.")
    ] = None,
) -> None:
    """Run the receiver over a recording, and save its paths, map, covariances and beams."""
    from scattermap.flowgraphs.acquisition.job import Acquisition

    if picture:
        from scattermap.flowgraphs.acquisition.picture import check_picture_path

        check_picture_path(picture)
    taken = [Path(each) for each in (*recording, pilots, srs, array, fast, calibration, flowgraph) if each]
    for path in filter(None, (out, picture)):
        _check_destination(path, taken)
        taken.append(path)
    with Acquisition(
        recording, pilots, fast, flowgraph, settings, noise_power, calibration, array, csi, srs
    ) as job:
        with showing_progress("acquiring") as progress:
            result = job.run(progress)
        if picture:
            result.plot(picture)
        job.save(result, out)
    system = job.system
    sweeps = "1 sweep" if job.sweeps == 1 else f"{job.sweeps} sweeps"
    sizes = f"{system.antennas} antennas, {job.inputs.describe()}"
    print(f"{sweeps}: {sizes}, noise power {result.noise_power:.3g}\n{result}\n")
    print(f"result: {out}" + (f"\npicture: {picture}" if picture else ""))


def _check_destination(path: Path, taken: list[Path]) -> None:
    from scattermap.blocks import InputError
    from scattermap.blocks.core.files.atomic import check_replaceable, writable_folder

    try:
        check_replaceable(path)
        if any(other.resolve() == path.resolve() for other in taken):
            raise InputError(f"{path}: is named twice, and would be overwritten")
        tempfile.TemporaryFile(dir=writable_folder(path.parent)).close()
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None
