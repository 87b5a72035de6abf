"""The parts of a flowgraph other than [system]: blocks, edges, [run] and [place]."""

from dataclasses import dataclass, field
from typing import Any, Literal, Self

from scattermap.blocks import Block, InputError, Settings, param


class RunSettings(Settings):
    pace: float = param(0.0, "Sweeps a second; 0 is as fast as possible", unit="1/s", ge=0)
    restart_limit: int = param(5, "Restarts of one process with no quiet minute between them", ge=0)
    hang_s: float = param(1.5, "A block that is silent for this long is restarted; 0 never", unit="s", ge=0)
    drain_s: float = param(10.0, "A stop waits no longer for the next frame to move", unit="s", gt=0)
    max_frame_mb: float = param(512.0, "A larger frame is counted and skipped", unit="MiB", gt=0, le=2047)
    link_timeout_s: float = param(120.0, "A host that is silent for this long ends the run", unit="s", gt=0)
    key_file: str = param("", "The key file for several hosts; by default the user's own", path=True)


class Placement(Settings):
    process: str = param("", "Blocks that give the same name share a process")
    host: str | list[str] = param("main", "A name from [hosts], or one for each replica")
    replicas: int | None = param(None, "Copies that take turns; by default one on each host", ge=1, le=64)

    @property
    def hosts(self) -> list[str]:
        """The host of each replica."""
        names = [self.host] if isinstance(self.host, str) else self.host or ["main"]
        return [names[index % len(names)] for index in range(self.replicas or len(names))]


class Queue(Settings):
    overflow: Literal["block", "drop"] = param("block", "What the sender does when the queue is full")
    frames: int | None = param(None, "Frames in the queue; by default 4, or 64 of samples", ge=1, le=512)
    megabytes: float = param(32.0, "Bytes in the queue; one frame always fits", unit="MiB", gt=0, le=4096)


@dataclass
class BlockSpec:
    type: str | type[Block]
    params: dict[str, Any] = field(default_factory=dict)

    @property
    def type_name(self) -> str:
        return self.type if isinstance(self.type, str) else self.type.__name__


@dataclass(frozen=True)
class Edge:
    """From one block's output port to another's input port."""

    source: str
    output: str
    target: str
    input: str
    queue: Queue = field(default_factory=Queue, compare=False)
    loose: bool = field(default=False, compare=False)
    """A block at one end was swapped, so the edge follows to whichever port fits."""

    @classmethod
    def between(cls, start: Any, end: Any, **queue: Any) -> Self:
        ends = [str(each).strip().split(".") for each in (start, end)]
        if any(len(each) != 2 or not all(each) for each in ends):
            raise InputError(f"edge '{start} -> {end}': write it as 'block.port -> block.port'")
        try:
            return cls(ends[0][0], ends[0][1], ends[1][0], ends[1][1], Queue.parse(queue))
        except InputError as error:
            raise InputError(f"edge '{start} -> {end}': {error}") from None

    @classmethod
    def parse(cls, written: Any) -> Self:
        """From "a.out -> b.in", or a table with `from`, `to` and the queue's settings."""
        if isinstance(written, str) and written.count("->") == 1:
            return cls.between(*map(str.strip, written.split("->")))
        if isinstance(written, dict) and {"from", "to"} <= written.keys():
            queue = {key: value for key, value in written.items() if key not in ("from", "to")}
            Queue.parse(queue, "edges")
            return cls.between(written["from"], written["to"], **queue)
        raise InputError(
            f"edge {written!r:.80}: write it as 'block.port -> block.port', or a table with from and to"
        )

    @property
    def start(self) -> str:
        return f"{self.source}.{self.output}"

    @property
    def end(self) -> str:
        return f"{self.target}.{self.input}"

    def written(self) -> str | dict[str, Any]:
        queue = self.queue.model_dump(exclude_defaults=True)
        return {"from": self.start, "to": self.end, **queue} if queue else str(self)

    def __str__(self) -> str:
        return f"{self.start} -> {self.end}"
