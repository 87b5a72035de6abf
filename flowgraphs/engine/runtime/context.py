"""What the blocks of one process share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeAlias

from scattermap.blocks import Frame, System
from scattermap.flowgraphs.engine.graph.tables import RunSettings
from scattermap.flowgraphs.engine.runtime.counts import Pulse

Message: TypeAlias = dict[str, Any]
OnFrame: TypeAlias = Callable[[str, Frame], object]


class Change(NamedTuple):
    """From where a change holds."""

    sweep: int
    """The first sweep that is handled wholly in the new way."""
    frame: int
    """How many frames the block had sent when it accepted the change."""


class Post(Protocol):
    """Sends a message to the supervisor."""

    def __call__(self, message: Message, frame: Frame | None = None) -> None: ...


@dataclass
class Context:
    system: System
    run: RunSettings
    sweeps: int | None
    pulse: Pulse
    post: Post
    on_frame: OnFrame | None = None
    folder: Path | None = None
    going: bool = False
    """Every block has started, so sources may produce."""
    stopping: bool = False
    limit_reached: bool = False
    """Some block has made a frame past the last sweep."""
    watched: Sequence[str] = ()
    """The frame types that someone has lately asked the supervisor for."""
