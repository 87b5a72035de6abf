"""What the blocks of one process share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

from scattermap.blocks import Frame, System
from scattermap.blocks.core.packing import Message
from scattermap.flowgraphs.engine.graph.tables import RunSettings
from scattermap.flowgraphs.engine.runtime.counts import CountsFile
from scattermap.flowgraphs.engine.runtime.messages import RunState

OnFrame: TypeAlias = Callable[[str, Frame], object]


@dataclass
class Context:
    system: System
    run: RunSettings
    sweeps: int | None
    counts: CountsFile
    post: Callable[[Message], None]
    """Sends a message to the supervisor."""
    on_frame: OnFrame | None = None
    folder: Path | None = None
    """Where checkpoints are kept, if the process can be restarted."""
    state: RunState = field(default_factory=RunState)
    stream_until: float = 0.0
    """Until this time, a block that keeps up with a stream leaves the process to the stream."""
