"""The picture of a result: its paths in angle and delay, and its beams."""

from io import BytesIO
from pathlib import Path
from textwrap import fill, shorten
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scattermap.blocks import InputError, Truth
from scattermap.blocks.core.files.atomic import replacing
from scattermap.flowgraphs.acquisition.palette import RANGE_DB, colour, decibels, strength
from scattermap.flowgraphs.acquisition.path_table import Keys, counted, headline, leading_rows
from scattermap.flowgraphs.acquisition.raster import Raster

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
# More than these would hide one another at the figure's size.
MOST_LABELS, MOST_BEAMS, MOST_WARNINGS = 96, 16, 3
LABEL_POINTS = 8
# A shorter scale would make noise look like paths.
LEAST_RANGE_DB = 15


class Picture(Figure):
    """A figure that a notebook shows by itself, whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := BytesIO(), format="png")
        return buffer.getvalue()


def check_picture_path(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a picture's name must end in one of {', '.join(FORMATS)}")


def draw(keys: Keys, truth: Truth | None, path: Path | None) -> Figure:
    if path:
        check_picture_path(path)
    elevations = keys.get("elevations_deg", np.zeros(len(keys["angles_deg"])))
    raster = Raster.of(keys["angles_deg"], elevations)
    figure = Picture(figsize=(11, 8), dpi=120, layout="constrained")
    figure.suptitle(headline(keys), x=0.01, ha="left")
    if raster.view == "compass":
        figure.set_size_inches(12, 6.5)
        grid = figure.add_gridspec(1, 2, width_ratios=[1.1, 1])
        delays, directions = figure.add_subplot(grid[0]), figure.add_subplot(grid[1], polar=True)
    elif "beam_gain" in keys:
        delays, directions = figure.subplots(
            2, sharex=True, height_ratios=[2.4, 2.4 if raster.view == "sky" else 1]
        )
    else:
        delays = directions = figure.subplots()
    levels = decibels(keys["power"].max(axis=0).astype(float) / (keys["noise_power"] or 1))
    _draw_delays(delays, keys, raster, levels, truth)
    if raster.view == "sky":
        _draw_sky(directions, keys, raster, levels, truth)
    elif "beam_gain" in keys:
        (_draw_compass if raster.view == "compass" else _draw_patterns)(directions, keys, raster)
    _draw_warnings(figure, keys["warnings"])
    if "path_user" in keys:
        figure.draw_without_rendering()
        _label(delays, keys, keys["path_delay"])
        if raster.view == "sky":
            _label(directions, keys, keys["path_elevation_deg"])
    if path:
        with replacing(path) as scratch:
            figure.savefig(scratch)
    return figure


def _shade(axes: Axes, levels: np.ndarray, extent: tuple[float, float, float, float]) -> None:
    """White up to the median, which is the noise wherever the paths are few."""
    floor = max(float(np.median(levels)), levels.max() - RANGE_DB)
    limits: dict[str, Any] = {
        "vmin": floor,
        "vmax": max(levels.max(), floor + LEAST_RANGE_DB),
        "extent": extent,
    }
    image = axes.imshow(
        levels, "Greys", aspect="auto", origin="lower", interpolation="nearest", alpha=0.22, **limits
    )
    axes.figure.colorbar(image, ax=axes, pad=0.01, label="profile over noise (dB)")


def _draw_delays(axes: Axes, keys: Keys, raster: Raster, levels: np.ndarray, truth: Truth | None) -> None:
    first, taps = keys["first_delay"], levels.shape[1]
    _shade(axes, levels[raster.looks].max(axis=0).T, (*raster.azimuths, first - 0.5, first + taps - 0.5))
    axes.set(ylabel="delay (taps)", xlabel="azimuth (degrees)" if raster.view == "compass" else "")
    axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    shown: list[np.ndarray] = [np.zeros(1)]
    if "path_user" in keys:
        _draw_paths(axes, keys, keys["path_delay"], keys["path_delay_error"])
        shown.append(keys["path_delay"])
        axes.set_title("A dot is a path, with its user; a bar is its spread or error", loc="left", size=10)
    else:
        user, angle, tap = np.nonzero(keys["mask"])
        axes.scatter(keys["angles_deg"][angle], tap, 6, [colour(each) for each in user.tolist()], marker="s")
        axes.set_xlabel("azimuth (degrees)")
        shown.append(tap)
    if truth is not None and len(truth.path_index):
        shown.append(first + truth.path_index[:, 1] if truth.path_delay is None else truth.path_delay)
        axes.plot(
            truth.path_angle_deg, shown[-1], "x", color="black", markersize=3, zorder=4, label="true path"
        )
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.99), frameon=False, fontsize=9, borderaxespad=0)
    delays = np.concatenate(shown)
    if len(delays) > 1:
        margin = 1 + np.ptp(delays) / 12
        axes.set_ylim(delays.min() - margin, delays.max() + margin)
    # A path may lie at the sector's edge or past it, and its number needs room.
    found, room = keys.get("path_azimuth_deg", np.zeros(0)), np.ptp(raster.azimuths) / 30
    azimuths = np.concatenate([raster.azimuths, found - room, found + room])
    axes.set_xlim(azimuths.min(), azimuths.max())


def _draw_paths(axes: Axes, keys: Keys, heights: np.ndarray, errors: np.ndarray) -> None:
    """The weakest first, so that the strong ones lie on top."""
    order = np.argsort(keys["path_power"])
    across, heights, errors = keys["path_azimuth_deg"][order], heights[order], errors[order]
    widths = np.hypot(keys["path_spread_deg"], keys["path_azimuth_error_deg"])[order]
    colours = [colour(user) for user in keys["path_user"][order]]
    axes.hlines(heights, across - widths, across + widths, colours, linewidth=1)
    axes.vlines(across, heights - errors, heights + errors, colours, linewidth=1)
    areas = 10 + np.interp(len(order), [8, 100], [150, 50]) * strength(keys["path_power"])[order] ** 2
    axes.scatter(across, heights, areas, colours, edgecolors="white", linewidths=0.6, zorder=3)


def _label(axes: Axes, keys: Keys, heights: np.ndarray) -> None:
    """Put each user's number at the nearest place around its path that hides no dot and no other number."""
    places = np.column_stack([keys["path_azimuth_deg"], heights])
    dots = axes.transData.transform(places) * 72 / axes.figure.dpi
    turns = np.exp(1j * np.pi * np.array([1, 3, -1, -3, 0, 4, 2, -2]) / 4)
    around = np.concatenate([ring * LABEL_POINTS * turns for ring in (1.5, 2.5, 3.5)])
    shifts, taken = np.column_stack([around.real, around.imag]), list(dots)
    for row in leading_rows(keys["path_user"], keys["path_power"], MOST_LABELS):
        room = np.linalg.norm((dots[row] + shifts)[:, None] - np.array(taken), axis=2).min(axis=1)
        shift, user = shifts[np.minimum(room, 1.25 * LABEL_POINTS).argmax()], keys["path_user"][row]
        taken.append(dots[row] + shift)
        style: dict[str, Any] = {"color": colour(user), "size": LABEL_POINTS, "weight": "bold"}
        text = axes.annotate(
            str(user), places[row], shift, textcoords="offset points", ha="center", va="center", **style
        )
        text.set_in_layout(False)


def _beams(keys: Keys, raster: Raster) -> list[tuple[np.ndarray, str]]:
    """Each beam's gain in dB (elevation, azimuth), and the colour of the user that it hears best."""
    users = keys["ccm_index"][:, 0]
    beams = keys["beams"][:, :MOST_BEAMS]
    heard = np.zeros((len(keys["groups"]), beams.shape[1]))
    np.add.at(heard, users, np.sum(beams.conj() * (keys["ccm"] @ beams), axis=1).real)
    best = np.where(heard.any(axis=0), heard.argmax(axis=0), -1)
    return [(decibels(keys["beam_gain"][raster.looks, beam]), colour(user)) for beam, user in enumerate(best)]


def _beams_title(keys: Keys) -> str:
    count = len(keys["beam_group"])
    return counted(count, "analog beam") if count <= MOST_BEAMS else f"{MOST_BEAMS} of {count} beams"


def _draw_patterns(axes: Axes, keys: Keys, raster: Raster) -> None:
    for gain, tint in _beams(keys, raster):
        axes.plot(raster.centres[0], gain[0], color=tint, linewidth=1, scalex=False)
    axes.set(ylim=(-RANGE_DB + 10, 1), xlabel="azimuth (degrees)", ylabel="beam gain (dB)")
    axes.set_title(f"{_beams_title(keys)}, coloured as the user that each hears best", loc="left", size=10)
    axes.grid(alpha=0.3)


def _draw_sky(axes: Axes, keys: Keys, raster: Raster, levels: np.ndarray, truth: Truth | None) -> None:
    _shade(axes, levels.max(axis=1)[raster.looks], (*raster.azimuths, *raster.elevations))
    for gain, tint in _beams(keys, raster):
        if min(gain.shape) > 1 and np.ptp(gain) > 3:
            axes.contour(*raster.centres, gain, [gain.max() - 3], colors=tint, linewidths=0.8, linestyles="-")
    if "path_user" in keys:
        errors = np.hypot(keys["path_spread_deg"], keys["path_elevation_error_deg"])
        _draw_paths(axes, keys, keys["path_elevation_deg"], errors)
    if truth is not None and truth.path_elevation_deg is not None:
        axes.plot(truth.path_angle_deg, truth.path_elevation_deg, "x", color="black", markersize=3, zorder=4)
    axes.set(xlabel="azimuth (degrees)", ylabel="elevation (degrees)")
    axes.set_title(
        f"The same paths by direction, and {_beams_title(keys)} at half power", loc="left", size=10
    )


def _draw_compass(axes: Any, keys: Keys, raster: Raster) -> None:
    """Seen from above: azimuth turns anticlockwise from boresight, which is up."""
    axes.set_theta_zero_location("N")
    axes.set_thetagrids(range(0, 360, 30), [f"{(each + 179) % 360 - 179}°" for each in range(0, 360, 30)])
    for gain, tint in _beams(keys, raster):
        axes.plot(
            np.deg2rad(raster.centres[0]), gain[0].clip(-RANGE_DB), color=tint, linewidth=0.7, alpha=0.35
        )
    if "path_user" in keys:
        bearings, lengths = (
            np.deg2rad(keys["path_azimuth_deg"]),
            RANGE_DB * (strength(keys["path_power"]) - 1),
        )
        for row in leading_rows(keys["path_user"], keys["path_power"], MOST_LABELS):
            tint, ray = colour(keys["path_user"][row]), ([bearings[row]] * 2, [-RANGE_DB, lengths[row]])
            axes.plot(*ray, "o-", color=tint, linewidth=2, markevery=[1], markersize=13)
            axes.text(
                bearings[row],
                lengths[row],
                keys["path_user"][row],
                color="white",
                size=LABEL_POINTS,
                ha="center",
                va="center",
            )
    axes.set(ylim=(-RANGE_DB, 3), yticks=[-20, -10, 0], yticklabels=["-20", "-10", "0 dB"])
    axes.grid(alpha=0.3)
    axes.set_title(f"From above: each path's power, and {_beams_title(keys)}", size=10)


def _draw_warnings(figure: Figure, warnings: np.ndarray) -> None:
    texts = [fill(shorten(f"Warning: {text}", 400), 150) for text in warnings[:MOST_WARNINGS]]
    if len(warnings) > MOST_WARNINGS:
        texts.append(f"and {counted(len(warnings) - MOST_WARNINGS, 'more warning')}")
    if texts:
        figure.supxlabel("\n".join(texts), x=0.01, ha="left", size=9, color="#B00020", parse_math=False)
