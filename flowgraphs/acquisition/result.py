"""The receiver's state after a sweep."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from scattermap.blocks import Beams, Covariances, InputError, Paths, SparsityMap, System, Transmitters, Truth
from scattermap.flowgraphs.acquisition import path_table, result_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Each field is a key of the file; docs/results.md gives their shapes. None is a key that is left out."""

    angles_deg: np.ndarray
    power: np.ndarray
    mask: np.ndarray
    ccm_index: np.ndarray
    ccm: np.ndarray
    groups: np.ndarray
    beams: np.ndarray
    beam_group: np.ndarray
    noise_power: float
    channel: np.ndarray | None = None
    response: np.ndarray | None = None
    elevations_deg: np.ndarray | None = None
    first_delay: float = 0.0
    beam_gain: np.ndarray | None = None
    path_user: np.ndarray | None = None
    path_azimuth_deg: np.ndarray | None = None
    path_elevation_deg: np.ndarray | None = None
    path_delay: np.ndarray | None = None
    path_delay_s: np.ndarray | None = None
    path_power: np.ndarray | None = None
    path_azimuth_error_deg: np.ndarray | None = None
    path_elevation_error_deg: np.ndarray | None = None
    path_delay_error: np.ndarray | None = None
    path_spread_deg: np.ndarray | None = None
    explained: float | None = None
    user_start: np.ndarray | None = None
    user_offset: np.ndarray | None = None
    user_clock_ppm: np.ndarray | None = None
    user_clock: np.ndarray | None = None
    warnings: np.ndarray = field(default_factory=lambda: np.zeros(0, str))

    @classmethod
    def of(
        cls,
        system: System,
        sparsity_map: SparsityMap,
        covariances: Covariances,
        beams: Beams,
        channel: np.ndarray | None = None,
        *,
        response: np.ndarray | None = None,
        paths: Paths | None = None,
        transmitters: Transmitters | None = None,
        warnings: Iterable[str] = (),
        delay_unit_s: float | None = None,
    ) -> Self:
        # `live` also has covariances for taps that are too weak to be marked.
        marked = sparsity_map.mask.max(axis=1)[covariances.index[:, 0], covariances.index[:, 1]]
        doubts = dict.fromkeys([*warnings, *(paths.warnings if paths else ())])
        return cls(
            angles_deg=system.angles_deg,
            elevations_deg=system.elevations_deg,
            first_delay=system.sounding.first_delay,
            power=sparsity_map.power,
            mask=sparsity_map.mask,
            ccm_index=covariances.index[marked],
            ccm=covariances.dense(marked),
            groups=beams.groups,
            beams=beams.weights,
            beam_group=beams.beam_group,
            beam_gain=beam_gain(system, beams.weights),
            noise_power=sparsity_map.noise_power,
            channel=channel,
            response=response,
            warnings=np.array(list(doubts), str),
            **path_table.keys_of_paths(paths, delay_unit_s or system.sounding.delay_unit_s),
            **path_table.keys_of_transmitters(transmitters),
        )

    @property
    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def save(self, path: str | Path) -> None:
        """Write the file whole, or not at all: .mat, .csv for the table of paths alone, or else .npz."""
        result_files.write(Path(path), self._arrays)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a .npz or .mat file that `save` wrote, in this release or an earlier one."""
        arrays = result_files.read(Path(path))
        try:
            return cls(**{each.name: arrays[each.name] for each in fields(cls) if each.name in arrays})
        except TypeError as error:
            raise InputError(f"{path}: not a readable result: {error}") from None

    def plot(self, path: str | Path | None = None, truth: Truth | None = None) -> "Figure":
        """Draw the paths and the beams. A notebook shows the figure; `path` also saves it."""
        from scattermap.flowgraphs.acquisition import picture

        return picture.draw(self._arrays, truth, None if path is None else Path(path))

    def __repr__(self) -> str:
        doubts = f", {path_table.counted(len(self.warnings), 'warning')}" if len(self.warnings) else ""
        antennas, chains = self.beams.shape
        return f"<Result: {path_table.headline(self._arrays)}; {antennas} antennas, {chains} beams{doubts}>"

    def __str__(self) -> str:
        """The table of paths, as the commands print it."""
        return "\n".join([path_table.headline(self._arrays), *path_table.lines(self._arrays)])


def beam_gain(system: System, weights: np.ndarray) -> np.ndarray:
    """(angle, chain) the share of a ray's power that each beam takes, in its best polarisation."""
    responses = system.aperture.response(system.angles_deg, system.elevations_deg)
    return np.sum(np.abs(responses @ weights.conj()) ** 2, axis=1).astype(np.float32)
