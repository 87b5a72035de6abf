"""The receiver's state after a sweep, and its .npz file."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from scattermap.blocks import Beams, Covariances, InputError, SparsityMap, System
from scattermap.blocks.core.files.atomic import replacing

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Result:
    """Each field is a key of the file; docs/command-line.md gives their shapes."""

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

    @classmethod
    def of(
        cls,
        system: System,
        sparsity_map: SparsityMap,
        covariances: Covariances,
        beams: Beams,
        channel: np.ndarray | None = None,
    ) -> Self:
        # `live` also has covariances for taps that are too weak to be marked.
        marked = sparsity_map.mask.max(axis=1)[covariances.index[:, 0], covariances.index[:, 1]]
        return cls(
            angles_deg=system.angles_deg,
            power=sparsity_map.power,
            mask=sparsity_map.mask,
            ccm_index=covariances.index[marked],
            ccm=covariances.dense(marked),
            groups=beams.groups,
            beams=beams.weights,
            beam_group=beams.beam_group,
            noise_power=sparsity_map.noise_power,
            channel=channel,
        )

    def save(self, path: str | Path) -> None:
        """Write the file whole, or not at all."""
        arrays: dict[str, Any] = {name: value for name, value in vars(self).items() if value is not None}
        with replacing(Path(path)) as scratch, scratch.open("wb") as file:
            np.savez(file, format_version=FORMAT_VERSION, **arrays)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        try:
            with np.load(path) as file:
                version = int(file["format_version"])
                if version <= FORMAT_VERSION:
                    return cls(**{name: file[name][()] for name in file if name != "format_version"})
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path}: not a readable result: {error}") from None
        raise InputError(
            f"{path}: format version {version} is unknown; this release reads up to {FORMAT_VERSION}"
        )
