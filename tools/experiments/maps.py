"""Pictures of one trial's angle-delay maps, each with its table."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from scattermap.blocks import InputError, SparsityMap, System, Truth
from scattermap.flowgraphs.acquisition.palette import colour, decibels
from scattermap.tools.experiments.style import drawing
from scattermap.tools.experiments.tables import write_csv
from scattermap.tools.experiments.trial import Trial, run_graph

MOST_USERS = 4
MOST_LABELS = 64
RANGE_DB = 50


class Snapshot(NamedTuple):
    """A variant's last map in one trial."""

    variant: str
    system: System
    found: SparsityMap
    truth: Truth | None

    @classmethod
    def of(cls, trial: Trial) -> Self:
        summary, case = run_graph(trial), trial.case
        found = summary.latest(SparsityMap)
        if found is None:
            raise InputError(f"maps: variant '{case.variant}' has no block that makes a map")
        return cls(case.variant, System.parse(case.graph.system), found, summary.latest(Truth))

    @property
    def levels_db(self) -> np.ndarray:
        return decibels(self.found.power[:MOST_USERS].astype(float) / (self.found.noise_power or 1))

    def true_paths(self) -> Iterator[tuple[int, int, float, float]]:
        """Each one's user, tap, angle and spread."""
        if (truth := self.truth) is not None:
            users, taps = truth.path_index.T.tolist()
            yield from zip(
                users, taps, truth.path_angle_deg.tolist(), truth.path_spread_deg.tolist(), strict=True
            )


def save_maps(
    kind: str, pictures: Sequence[Path], table: Path, title: str, shots: Sequence[Snapshot]
) -> None:
    columns = 1 if kind == "users" else min(max(shot.system.users for shot in shots), MOST_USERS)
    size = (7.2, 0.5 + 4.2 * len(shots)) if kind == "users" else (1 + 3.1 * columns, 0.8 + 2.2 * len(shots))
    with drawing(pictures, *size) as figure:
        figure.suptitle(title, fontsize=10)
        grid = figure.subplots(len(shots), columns, squeeze=False, sharex=True, sharey=True)
        draw = {"profile": _profiles, "sparsity": _sparsity_maps, "users": _all_users}[kind]
        write_csv(table, *draw(figure, grid, shots))
        for axes in grid.flat:
            axes.set(xlabel="Angle (degrees)", ylabel="Delay (taps)")
            axes.label_outer()
        named = {
            label: handle
            for axes in grid.flat
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        if named:
            figure.legend(named.values(), named, loc="outside lower center", ncols=6)


def _image(axes: Axes, system: System, cells: np.ndarray, **style: Any) -> Any:
    """cells: (angle, tap)."""
    half = system.angle_step_deg / 2
    extent = (system.angles_deg[0] - half, system.angles_deg[-1] + half, -0.5, system.taps - 0.5)
    return axes.imshow(
        cells.T, origin="lower", aspect="auto", interpolation="nearest", extent=extent, **style
    )


def _panels(grid: np.ndarray, shots: Sequence[Snapshot]) -> Iterator[tuple[Axes, Snapshot, int]]:
    """Each variant's first users, with their true paths ringed."""
    for row, shot in zip(grid, shots, strict=True):
        for user, axes in enumerate(row[: shot.system.users]):
            axes.set_title(f"{shot.variant}, user {user}", fontsize=9)
            yield axes, shot, user
            if paths := [(angle, tap) for owner, tap, angle, _ in shot.true_paths() if owner == user]:
                ring = {"color": "#D55E00", "markerfacecolor": "none", "markersize": 13, "label": "true path"}
                axes.plot(*np.transpose(paths), "o", scalex=False, scaley=False, **ring)


def _profiles(figure: Figure, grid: np.ndarray, shots: Sequence[Snapshot]) -> tuple[list[str], list[Any]]:
    top, rows = max(shot.levels_db.max() for shot in shots), []
    for axes, shot, user in _panels(grid, shots):
        levels, angles = shot.levels_db[user], shot.system.angles_deg.tolist()
        image = _image(axes, shot.system, levels, vmin=top - RANGE_DB, vmax=top)
        rows += [
            (shot.variant, user, angles[look], tap, level) for (look, tap), level in np.ndenumerate(levels)
        ]
    figure.colorbar(image, ax=grid, label="Power over noise (dB)")
    return ["variant", "user", "angle_deg", "tap", "power_db"], rows


def _sparsity_maps(
    figure: Figure, grid: np.ndarray, shots: Sequence[Snapshot]
) -> tuple[list[str], list[Any]]:
    rows = []
    for axes, shot, user in _panels(grid, shots):
        mask, angles = shot.found.mask[user], shot.system.angles_deg.tolist()
        _image(axes, shot.system, mask, cmap="Greys", vmin=0, vmax=1)
        rows += [(shot.variant, user, angles[look], tap) for look, tap in np.argwhere(mask).tolist()]
    return ["variant", "user", "angle_deg", "tap"], rows


def _all_users(figure: Figure, grid: np.ndarray, shots: Sequence[Snapshot]) -> tuple[list[str], list[Any]]:
    """The true paths as bars in their groups' colours, over the cells that are marked for any user."""
    rows = []
    for axes, shot in zip(grid[:, 0], shots, strict=True):
        system, paths = shot.system, list(shot.true_paths())
        axes.set_title(shot.variant if len(shots) > 1 else "", fontsize=9)
        _image(
            axes, system, shot.found.mask.max(axis=0), cmap=ListedColormap(["white", "0.8"]), vmin=0, vmax=1
        )
        axes.plot([], [], color="0.8", linewidth=7, label="marked cells")
        named: dict[tuple[int, int], list[tuple[int, float]]] = {}
        for user, tap, angle, spread in paths:
            group = int(shot.truth.groups[user]) if shot.truth else -1
            bar = {"color": colour(group), "markersize": 3, "capsize": 2, "linewidth": 1}
            axes.errorbar(angle, tap, xerr=spread / 2, fmt="o", label=f"group {group}", **bar)
            named.setdefault((tap, group), []).append((user, angle + spread / 2))
            marked = shot.found.mask[user, np.abs(system.angles_deg - angle).argmin(), tap]
            rows.append((shot.variant, user, group, tap, angle, spread, bool(marked)))
        for (tap, group), members in named.items() if len(paths) <= MOST_LABELS else ():
            text, end = ", ".join(str(user) for user, _ in members), max(end for _, end in members)
            axes.text(end, tap, f"  {text}", color=colour(group), fontsize=7, va="center", clip_on=True)
        axes.set_xlim(system.angles_deg[0], system.angles_deg[-1])
    return ["variant", "user", "group", "tap", "angle_deg", "spread_deg", "marked"], rows
