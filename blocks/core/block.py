"""The block API."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any, ClassVar, TypeAlias

from scattermap.blocks.core.frames.base import Frame
from scattermap.blocks.core.settings import Settings
from scattermap.blocks.core.system import System

Outputs: TypeAlias = Frame | Iterable[Frame] | None


class Block:
    """Takes frames and returns frames. Only `process` has to be written.

    A returned frame leaves by the output port of its type, so a block's outputs have distinct types,
    as have its inputs. Frames are shared between blocks: never write into one that was received.
    """

    inputs: ClassVar[dict[str, type[Frame]]] = {}
    outputs: ClassVar[dict[str, type[Frame]]] = {}
    optional: ClassVar[Collection[str]] = ()
    """Inputs that may stay unwired."""
    feedback: ClassVar[Collection[str]] = ()
    """Inputs that close a loop. Every cycle in a graph passes through one."""
    informed: ClassVar[bool] = False
    """Only a block that says so may be wired to the emulator's truth."""
    stateless: ClassVar[bool] = False
    """Each output depends on one input frame alone, so the block may be replicated."""
    digital: ClassVar[bool] = False
    """Its beams may outnumber `system.chains`, as those of a fully digital array do."""
    background: ClassVar[bool] = False
    """The block works beside the loop, so in a paced or live run its process gives way to the others."""
    patient: ClassVar[bool] = False
    """The block may wait long on a device or a peer, or compute long now and then. Neither is a hang."""

    live_input = False
    """A source that cannot be held back feeds this block. The engine sets it before `start`."""
    reader_keeps_up = False
    """A block that `keeps_up` is fed by this one. The engine sets it before `start`."""
    reader_busy = False
    """Before each call, the engine tells a block that `keeps_up` whether a new frame would have to wait."""
    checkpoint: dict[str, Any] | None = None
    """Numbers, text and arrays to keep if the process dies. Assign a new dict; `start` then finds it here."""

    Params: ClassVar[type[Settings]] = Settings
    params: Settings
    """The block's settings. Below its `Params`, a block writes `params: Params`, so that mypy checks them."""

    def __init__(self, system: System | None = None, **params: Any) -> None:
        self.system = system or System()
        self.params = self.Params.parse(params)
        self.connected: Collection[str] = {*self.inputs, *self.outputs}
        """The wired ports. Work for an unwired output can be skipped."""
        self.counters: Counter[str] = Counter()
        """Shown in the status. The count under "dropped" adds to the run's."""
        self.check()

    @classmethod
    def implied_system(cls, params: Any, system: Mapping[str, Any]) -> dict[str, Any]:
        """The [system] settings that the block's files imply. They replace those in the `system` table."""
        return {}

    def check(self) -> None:
        """Raise InputError if the parameters do not fit the system. Runs before any process starts."""

    def warm_up(self) -> None:
        """Compile the block's numba kernels, so that workers find them in the cache."""

    def start(self) -> None:
        """Open files and sockets and build tables, in the block's own process."""

    def resume(self, last: Frame) -> None:
        """After a restart or a swap, go on from `last`: the stamp of the old block's last frame."""

    def process(self, frame: Any) -> Outputs:
        """Handle one frame from any input."""
        raise NotImplementedError(f"{type(self).__name__} has no process method")

    @property
    def held(self) -> int:
        """Frames taken in and not yet answered. They count as lost if the process dies."""
        return 0

    @property
    def keeps_up(self) -> bool:
        """The block skips work while `reader_busy`. The queues behind it are short, so results are fresh."""
        return False

    def waits_for(self) -> str | None:
        """The only input that the block will take now, or None for any."""
        return None

    def release(self) -> Outputs:
        """Stop waiting: the frame that `waits_for` asks for was lost, or will never be sent."""
        return None

    def finish(self) -> Outputs:
        """Return what is still held, once every input that is not feedback has ended.

        Afterwards the block is still served, or released, for as long as `waits_for` names an input.
        """
        return None

    def close(self) -> None:
        """Free what `start` opened."""

    def retune(self, **changes: Any) -> None:
        """Change parameters between two frames. A refused change leaves the block as it was."""
        previous = self.params
        kept = {name: getattr(previous, name) for name in previous.model_fields_set}
        self.params = self.Params.parse(kept | changes)
        try:
            self.check()
            self.retuned()
        except Exception:
            self.params = previous
            raise

    def retuned(self) -> None:
        """Rebuild whatever was derived from the parameters."""


class Source(Block):
    """A block that makes frames."""

    ended = False
    """Set by `produce` at the end of the stream."""
    live = False
    """The source cannot be held back: what it is not asked for in time is lost, as with a radio."""

    def produce(self) -> Outputs:
        """The next sweep with its fast bursts, or the next chunk of a stream.

        A source with nothing ready returns None within a fraction of a second.
        """
        raise NotImplementedError(f"{type(self).__name__} has no produce method")
