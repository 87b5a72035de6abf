"""A scenario's timetable: who is present, which paths are blocked, and where they have drifted."""

import numpy as np

from scattermap.blocks.channels.scenario import ScenarioUser
from scattermap.blocks.core.system import System
from scattermap.blocks.dsp.array.geometry import wrapped


class Motion:
    """Each answer is a function of the sweep alone, with one value for each path of each user."""

    def __init__(
        self, users: list[ScenarioUser], period: int | None, drift_deg: float | None, system: System
    ) -> None:
        self.paths = [(user, path) for user in users for path in user.paths]
        self.period = period
        self.start_deg = np.array([path.angle_deg for _, path in self.paths])
        self.drift_deg = np.array(
            [user.drift_deg if path.drift_deg is None else path.drift_deg for user, path in self.paths]
        )
        if drift_deg is not None:
            self.drift_deg = np.where(self.drift_deg < 0, -drift_deg, drift_deg)
        margin = np.array([path.spread_deg / 2 for _, path in self.paths])
        self.all_round, looks_deg = system.look_grid.all_round, system.look_grid.azimuths_deg
        self.low_deg = np.minimum(looks_deg[0] + margin, self.start_deg)
        self.high_deg = np.maximum(looks_deg[-1] - margin, self.start_deg)

    def is_open(self, sweep: int) -> np.ndarray:
        """(path,) True if the user is present and the path is not blocked."""
        now = sweep % self.period if self.period else sweep
        return np.array(
            [
                user.is_present(now) and not any(start <= now < stop for start, stop in path.blocked)
                for user, path in self.paths
            ],
            bool,
        )

    def angles_deg(self, sweep: int) -> np.ndarray:
        """(path,) mean azimuths. A path turns back at the sector's edge, and half-way through a period."""
        if not (self.all_round or self.drift_deg.any()):
            return self.start_deg
        steps = _bounce(np.array(sweep), np.array(self.period / 2)) if self.period else sweep
        if self.all_round:
            return wrapped(self.start_deg + self.drift_deg * steps)
        travelled = self.start_deg - self.low_deg + self.drift_deg * steps
        moved = self.low_deg + _bounce(travelled, np.maximum(self.high_deg - self.low_deg, 1e-9))
        return np.where(self.drift_deg * steps == 0, self.start_deg, moved)


def _bounce(position: np.ndarray, width: np.ndarray) -> np.ndarray:
    """`position` reflected into [0, width]."""
    return width - np.abs(position % (2 * width) - width)
