"""What the blocks of one process share."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from scattermap.blocks import Frame, System
from scattermap.flowgraphs.engine.runtime.messages import RunState
from scattermap.flowgraphs.engine.runtime.packing import Message
from scattermap.flowgraphs.engine.runtime.watchdog import Heartbeat

OnFrame: TypeAlias = Callable[[str, Frame], object]


@dataclass
class Context:
    system: System
    sweeps: int | None
    max_frame_bytes: float
    state: RunState
    heartbeat: Heartbeat
    post: Callable[[Message], None]
    """Sends a message to the supervisor."""
    on_frame: OnFrame | None = None
    folder: Path | None = None
    """Where checkpoints are kept, if the process can be restarted."""
    stream_until: float = 0.0
    """Until this time, a block that keeps up with a stream leaves the process to the stream."""
