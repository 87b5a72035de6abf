"""The picture of an angle-delay map with its detections and beams."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from scattermap.blocks import InputError, System, Truth
from scattermap.blocks.core.files.atomic import replacing
from scattermap.flowgraphs.acquisition.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7B3294", "#8C6D31")
RANGE_DB = 35
MOST_LABELS = 64


def check_picture_path(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a picture's name must end in one of {', '.join(FORMATS)}")


def group_colour(group: int) -> str:
    return COLOURS[group % len(COLOURS)] if group >= 0 else "#888888"


def decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-30))


def save_map(path: str | Path, system: System, result: Result, truth: Truth | None = None) -> None:
    """Draw the strongest user's power in each cell, each user's detections, and the beams' patterns."""
    from matplotlib.figure import Figure

    check_picture_path(Path(path))
    figure = Figure(figsize=(11, 7.5), dpi=120, layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2.4, 1])
    found, paths = (result.groups >= 0).sum(), len(result.ccm_index)
    top.set_title(f"Angle-delay map: {found} of {system.users} users found, {paths} paths", loc="left")
    _draw_power(top, system, result)
    _draw_detections(top, system, result)
    if truth is not None and len(truth.path_index):
        taps = truth.path_index[:, 1]
        top.plot(
            truth.path_angle_deg, taps, "x", color="black", markersize=4, label="true path", scalex=False
        )
    _draw_beams(bottom, system, result)
    if top.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    with replacing(Path(path)) as scratch:
        figure.savefig(scratch)


def _draw_power(axes: "Axes", system: System, result: Result) -> None:
    levels = decibels(result.power.max(axis=0).T.astype(float) / (result.noise_power or 1))
    half, peak = system.angle_step_deg / 2, max(levels.max(), 0)
    image = axes.imshow(
        levels,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        cmap="Greys",
        alpha=0.6,
        vmin=peak - RANGE_DB,
        vmax=peak,
        extent=(result.angles_deg[0] - half, result.angles_deg[-1] + half, -0.5, system.taps - 0.5),
    )
    axes.figure.colorbar(image, ax=axes, pad=0.01, label="power over noise, strongest user (dB)")
    axes.set_ylabel("delay (taps)")
    axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]


def _draw_detections(axes: "Axes", system: System, result: Result) -> None:
    step = system.angle_step_deg
    paths = np.argwhere(result.mask.any(axis=1))
    labelled: list[tuple[int, float]] = []
    for user, tap in paths:
        colour, marked = group_colour(result.groups[user]), result.mask[user, :, tap]
        starts, stops = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2).T
        runs = np.column_stack([result.angles_deg[starts] - step / 2, (stops - starts) * step])
        axes.broken_barh(runs.tolist(), (tap - 0.45, 0.9), facecolor=(colour, 0.35), edgecolor=colour)
        if len(paths) <= MOST_LABELS:
            end = runs[-1].sum()
            while any(row == tap and abs(end - at) < system.sector_deg / 70 for row, at in labelled):
                end += system.sector_deg / 100
            labelled.append((tap, end))
            axes.text(
                end, tap, f" {user}", color=colour, fontsize=8, weight="bold", va="center", clip_on=True
            )
    for group in np.unique(result.groups[result.groups >= 0])[: 2 * len(COLOURS)]:
        users = np.flatnonzero(result.groups == group)
        members = ", ".join(map(str, users)) if len(users) <= 8 else f"{len(users)} in all"
        axes.plot([], [], color=group_colour(group), linewidth=6, label=f"group {group}: users {members}")


def _draw_beams(axes: "Axes", system: System, result: Result) -> None:
    angles = np.linspace(result.angles_deg[0], result.angles_deg[-1], max(1000, 4 * system.antennas))
    gains = decibels(np.abs(system.steering(angles) @ result.beams.conj()) ** 2)
    for gain, group in zip(gains.T, result.beam_group, strict=True):
        axes.plot(angles, gain, color=group_colour(group), linewidth=1, scalex=False)
    axes.set(ylim=(-RANGE_DB, 1), xlabel="angle (degrees)", ylabel="beam gain (dB)")
    axes.set_title(f"The {len(result.beam_group)} analog beams", loc="left")
    axes.grid(alpha=0.3)
