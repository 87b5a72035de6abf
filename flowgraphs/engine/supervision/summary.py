"""What a run leaves behind."""

from copy import deepcopy
from typing import Any

from scattermap.blocks import Event, Frame, Score
from scattermap.flowgraphs.engine.supervision.collector import AnyFrame, newest


class Summary:
    """The final status of a run, with its scores, its events, its warnings and its last frames."""

    def __init__(
        self,
        status: dict[str, Any],
        scores: dict[str, float | None],
        history: list[Score],
        events: list[Event],
        frames: list[Frame],
    ) -> None:
        self._status, self._frames = status, frames
        self.sweeps: int = status["sweeps"]
        self.scores = scores
        """Each metric, pooled over the whole run."""
        self.history = history
        """The newest scores, sweep by sweep."""
        self.events = events
        self.warnings: list[str] = list(status.get("warnings", ()))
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
