"""What a run leaves behind."""

from copy import deepcopy
from typing import Any

from scattermap.flowgraphs.engine.supervision.collector import AnyFrame, Collector, newest


class Summary:
    """The final status of a run, with its scores, its events, its warnings and its last frames."""

    def __init__(self, status: dict[str, Any], collected: Collector) -> None:
        self._status, self._frames = status, collected.last_frames()
        self.sweeps: int = status["sweeps"]
        self.scores = collected.scores()
        """Each metric, pooled over the whole run."""
        self.history = list(collected.history)
        """The newest scores, sweep by sweep."""
        self.events = sorted(collected.events, key=lambda event: event.sweep)
        self.warnings: list[str] = list(status["warnings"])
        """Each doubt that was logged during the check or the run, once."""

    def as_dict(self) -> dict[str, Any]:
        """The object that `ctl status --json` prints."""
        return deepcopy(self._status)

    def latest(self, kind: type[AnyFrame]) -> AnyFrame | None:
        """The last frame of that type. The map, the covariances and the beams are of one sweep."""
        return newest(self._frames, kind)

    def __repr__(self) -> str:
        scores = "".join(f", {name} {value:.3g}" for name, value in self.scores.items() if value is not None)
        return f"<Summary: {self.sweeps} sweeps{scores}, {len(self.warnings)} warnings>"
