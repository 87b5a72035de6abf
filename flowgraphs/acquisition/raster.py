"""A flat list of look directions as the pixels of a picture."""

from typing import Literal, NamedTuple, Self

import numpy as np

from scattermap.blocks import System

# A sector this wide cannot be read off a straight axis: its two ends are neighbours.
COMPASS_DEG = 270


class Raster(NamedTuple):
    looks: np.ndarray
    """(elevation, azimuth) each pixel's look direction."""
    centres: tuple[np.ndarray, np.ndarray]
    """The pixels' azimuths and elevations in degrees, both ascending."""

    @classmethod
    def of(cls, azimuths_deg: np.ndarray, elevations_deg: np.ndarray) -> Self:
        (across, column), (up, row) = (
            np.unique(each, return_inverse=True) for each in (azimuths_deg, elevations_deg)
        )
        index = np.zeros((len(up), len(across)), int)
        index[row, column] = np.arange(len(row))
        return cls(index, (across, up))

    @classmethod
    def of_system(cls, system: System) -> Self:
        return cls.of(system.angles_deg, system.elevations_deg)

    def by_azimuth(self, cells: np.ndarray) -> np.ndarray:
        """(user, angle, tap) to (user, azimuth, tap), by the largest value over the elevations."""
        return cells[:, self.looks].max(axis=1) if len(self.looks) > 1 else cells

    def azimuth_at(self, column: np.ndarray) -> np.ndarray:
        """In degrees, for fractional numbers of columns."""
        low, high = self.azimuths
        return low + (high - low) * (column + 0.5) / self.looks.shape[1]

    @property
    def azimuths(self) -> tuple[float, float]:
        """The outer edges, in degrees."""
        return _edges(self.centres[0])

    @property
    def elevations(self) -> tuple[float, float]:
        return _edges(self.centres[1])

    @property
    def view(self) -> Literal["line", "sky", "compass"]:
        if len(self.looks) > 1:
            return "sky"
        return "compass" if self.azimuths[1] - self.azimuths[0] > COMPASS_DEG else "line"


def _edges(centres: np.ndarray) -> tuple[float, float]:
    half = np.ptp(centres) / (2 * len(centres) - 2) if len(centres) > 1 else 0.5
    return float(centres[0] - half), float(centres[-1] + half)
