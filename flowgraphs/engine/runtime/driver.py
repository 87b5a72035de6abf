"""Calls into one block: times each call, keeps its checkpoint, and gives whatever it raises its name."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from time import monotonic
from typing import Any

from scattermap.blocks import Block, Frame, InputError, Outputs, RunError
from scattermap.blocks.core.errors import failure
from scattermap.blocks.core.files.atomic import replacing
from scattermap.blocks.core.output_check import OutputCheck
from scattermap.blocks.core.packing import pack, unpack
from scattermap.flowgraphs.engine.runtime.context import Context
from scattermap.flowgraphs.engine.runtime.counts import NodeCounts
from scattermap.flowgraphs.engine.runtime.messages import Role

# Blocks that share a process with the stream that they are behind get at most a quarter of its time.
STREAM_TIME_FACTOR = 4


class Driver:
    def __init__(self, name: str, role: Role, block: Block, context: Context, counts: NodeCounts) -> None:
        self.name, self.context, self.counts = name, context, counts
        self._checkpoint_path = context.folder and context.folder / f"{name}.checkpoint"
        self._checkpoint: dict[str, Any] | None = None
        self._former_counters: Counter[str] = Counter()
        self._is_open = False
        self.role, self.block, self.check = role, block, OutputCheck(role.name, block)

    def start(self) -> None:
        if self._checkpoint_path and self._checkpoint_path.exists():
            self.block.checkpoint = self._checkpoint = unpack(self._checkpoint_path.read_bytes())
        self.call_untimed(open_block, self.block)
        self._resume()

    def swap(self, role: Role, block: Block) -> None:
        """Close the block, and go on with one that has been started."""
        self._former_counters.update(self.block.counters)
        self.close()
        self.role, self.block, self.check = role, block, OutputCheck(role.name, block)
        self._resume()

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self.call_untimed(self.block.close)

    def counters(self) -> dict[str, int]:
        counters = self._former_counters.copy()
        counters.update(self.block.counters)
        return {str(key): count for key, count in counters.items()}

    def call(self, function: Callable[..., Any], *arguments: Any, lenient: bool, timed: bool = True) -> Any:
        """A `lenient` call may take long without counting as a hang."""
        context, counts, block = self.context, self.counts, self.block
        began = counts.call_began = monotonic()
        context.counts.heartbeat.enter(lenient, block.patient)
        try:
            result = function(*arguments)
            if block.checkpoint is not self._checkpoint and self._checkpoint_path:
                self._save_checkpoint(self._checkpoint_path)
            return result
        except (Exception, SystemExit) as error:
            raise failure(self.role.name, error) from error
        finally:
            took_s, counts.call_began = (monotonic() - began) * timed, 0
            counts.working_s += took_s
            context.counts.heartbeat.leave(took_s)
            if self.role.behind_stream and not lenient:
                context.stream_until = max(context.stream_until, began) + STREAM_TIME_FACTOR * took_s

    def call_untimed(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """For starting, retuning and closing, which may be slow and are no part of the work on frames."""
        return self.call(function, *arguments, lenient=True, timed=False)

    def _save_checkpoint(self, path: Path) -> None:
        self._checkpoint = self.block.checkpoint
        try:
            with replacing(path) as scratch:
                scratch.write_bytes(pack(self._checkpoint))
        except (TypeError, OverflowError) as error:
            logging.getLogger(__name__).warning("%s: its checkpoint is not kept: %s", self.role.name, error)

    def _resume(self) -> None:
        self._is_open, counts = True, self.counts
        if counts.frames_out:
            last = Frame(sweep=counts.last_sweep, sample_index=counts.last_sample)
            self.call_untimed(self.block.resume, last)


def open_block(block: Block) -> None:
    block.warm_up()
    block.start()


def frames_in(outputs: Outputs) -> Iterator[Any]:
    """Whatever a block's method has returned, one frame at a time."""
    if isinstance(outputs, Frame):
        yield outputs
    elif hasattr(outputs, "shape") or not (outputs is None or hasattr(outputs, "__iter__")):
        raise RunError(f"it returned a {type(outputs).__name__}, not a frame")
    elif outputs is not None:
        yield from (each for each in outputs if each is not None)


def finish_after_stop(name: str, block: Block) -> Iterator[Any]:
    """An input that a stop has cut short is not bad input."""
    try:
        yield from frames_in(block.finish())
    except InputError as error:
        logging.getLogger(__name__).warning("%s: %s", name, error)
