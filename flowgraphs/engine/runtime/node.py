"""Drives one block through its life. Both runners use this, so they give the same results."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from scattermap.blocks import Block, Frame, RunError, Samples, Source
from scattermap.blocks.core.files.atomic import replacing
from scattermap.flowgraphs.engine.graph.failures import failure
from scattermap.flowgraphs.engine.net import messages
from scattermap.flowgraphs.engine.runtime.context import Context
from scattermap.flowgraphs.engine.runtime.counts import SeatTally, as_dict
from scattermap.flowgraphs.engine.runtime.driver import Driver, forgiving, frames_of, open_block
from scattermap.flowgraphs.engine.runtime.emitter import Emitter
from scattermap.flowgraphs.engine.runtime.job import Role
from scattermap.flowgraphs.engine.runtime.links import Inlet, Intake, Outlet
from scattermap.flowgraphs.engine.runtime.pacer import Pacer

MAX_RELEASES = 1000


class Successor(NamedTuple):
    """A started block that takes over at the first frame of `sweep`."""

    block: Block
    role: Role
    sweep: int


class Node:
    """`step` does one small piece of work and never waits, so that many nodes can share a thread."""

    def __init__(
        self,
        seat: str,
        role: Role,
        block: Block,
        context: Context,
        tally: SeatTally,
        intakes: list[Intake],
        outlets: list[Outlet],
    ) -> None:
        self.seat, self.context, self.tally, self.intakes = seat, context, tally, intakes
        self.driver = Driver(role.name, context.pulse, tally)
        self.emitter = Emitter(seat, context, tally, outlets)
        self.pacer = Pacer()
        self.successor: Successor | None = None
        self.changes: list[Callable[[], None]] = []
        """To be made between two frames."""
        self.steps = 0
        self.nudged_at = -1
        """The step at which the supervisor found that nothing more can come."""
        self._work: Iterator[Any] | None = None
        self._when_done: Callable[[], None] | None = None
        self._lenient = self._producing = self._open = self._past_limit = False
        self._releases = 0
        self._saved: dict[str, Any] | None = None
        self._former_counters: Counter[str] = Counter()
        self._install(block, role)

    def start(self) -> None:
        self.tally.lives += 1
        self.tally.lost, self.tally.held = self.tally.lost + self.tally.held, 0
        if self.tally.ended:
            self.emitter.end()
            return
        if self.context.folder and (path := self.context.folder / f"{self.seat}.checkpoint").exists():
            self.block.checkpoint = self._saved = messages.unpack(path.read_bytes())
        with self.driver.blamed(), self.driver.untimed():
            open_block(self.block)
            self._open = True
            self._resume()
        if self.tally.frames_in + self.tally.frames_out or self.tally.lives > 2:
            self._untried.clear()

    def close(self) -> None:
        successor, self.successor = self.successor, None
        with self.driver.blamed(), self.driver.untimed():
            if successor:
                successor.block.close()
            if self._open:
                self._open = False
                self.block.close()

    def step(self) -> bool:
        task = self._next_task()
        if task is None:
            return False
        task()
        self.steps += 1
        self.driver.wait_on_output(bool(self.emitter.full))
        return True

    @property
    def done(self) -> bool:
        """The block has ended, and so has the feedback that was still on its way to it."""
        return bool(self.tally.ended) and all(intake.exhausted for intake in self.intakes)

    @property
    def wakes_at(self) -> float | None:
        """When a source that is only waiting for the clock will produce."""
        producing = self.is_source and self.context.going and not (self._work or self._finished)
        return self.pacer.due if producing and not self.tally.ended and not self._awaited() else None

    def report(self) -> dict[str, Any]:
        self.driver.account()
        counters = self._former_counters.copy()
        counters.update(self.block.counters)
        named = {str(key): count for key, count in counters.items()}
        state = {"steps": self.steps, "needs": self._needs(), "counters": named}
        return as_dict(self.tally) | state | {"done": self.done}

    def _install(self, block: Block, role: Role) -> None:
        self.block, self.role = block, role
        self.is_source = isinstance(block, Source)
        self.driver.patient = block.patient
        self._is_stream = any(issubclass(block.outputs[port], Samples) for port in role.outputs.values())
        self._finished = False
        self._untried: set[int | None] = {None, *role.inputs}
        self._feedback = [each for each in self.intakes if role.inputs[each.edge] in block.feedback]
        self._forward = [each for each in self.intakes if each not in self._feedback]
        self.emitter.attach(block, role.outputs)

    def _resume(self) -> None:
        if self.tally.frames_out:
            self.block.resume(Frame(sweep=self.tally.last_sweep, sample_index=self.tally.last_sample))

    def _next_task(self) -> Callable[[], None] | None:
        if self.emitter.full:
            return self.emitter.flush if self.emitter.can_flush else None
        if self._work:
            return self._advance
        if self.changes:
            return lambda: self.changes.pop(0)()
        if self.role.replicated and (turn := self._unannounced_turn()):
            return partial(self.emitter.pass_turn, turn)
        if self.tally.ended:
            return next((inlet.pop for each in self.intakes for inlet in each.inlets if inlet.queue), None)
        if not self._finished and self._has_no_more_input():
            return self._finish
        awaited = self._awaited()
        if self._finished and not awaited:
            return self._hand_over if self.successor else self._end
        if inlet := self._ready(awaited):
            return partial(self._take, inlet)
        nudged = self.nudged_at == self.steps
        if awaited:
            return (
                self._release if nudged or all(each.exhausted for each in self._eligible(awaited)) else None
            )
        if self.is_source:
            return self._produce if self.context.going and time.monotonic() >= self.pacer.due else None
        return self._finish if nudged and self.successor else None

    def _unannounced_turn(self) -> int:
        turn = self.intakes[0].inlets[0].settled
        return turn if any(outlet.turn != turn for outlet in self.emitter.outlets) else 0

    def _awaited(self) -> str | None:
        try:
            return self.block.waits_for()
        except Exception as error:
            raise failure(self.role.name, error) from error

    def _eligible(self, awaited: str | None) -> list[Intake]:
        return [each for each in self.intakes if awaited in (None, self.role.inputs[each.edge])]

    def _ready(self, awaited: str | None) -> Inlet | None:
        """Feedback goes first, so that a loop cannot fill up. Otherwise the oldest frame does."""
        ready = [
            (each not in self._feedback, inlet.queue[0].arrival, inlet)
            for each in self._eligible(awaited)
            if (inlet := each.ready()) and not self._is_for_successor(each)
        ]
        return min(ready)[2] if ready else None

    def _is_for_successor(self, intake: Intake) -> bool:
        if not self.successor or intake in self._feedback or not (inlet := intake.ready()):
            return False
        frame = inlet.queue[0].frame
        return isinstance(frame, Samples) or frame.sweep >= self.successor.sweep

    def _has_no_more_input(self) -> bool:
        if isinstance(self.block, Source):
            return self.block.ended or self._is_stopped() or self.successor is not None
        return all(each.exhausted or self._is_for_successor(each) for each in self._forward)

    def _is_stopped(self) -> bool:
        return self.context.stopping or self._past_limit or (self._is_stream and self.context.limit_reached)

    def _needs(self) -> dict[str, Any] | None:
        """The lanes on which something must happen before this node can move; None if it can move."""
        if self._next_task() or self.wakes_at is not None or not self.context.going:
            return None
        if self.emitter.full:
            return {"room": [outlet.lane.number for outlet in self.emitter.full]}
        awaited = None if self.tally.ended else self._awaited()
        due = [each.due() for each in self._eligible(awaited) if not self._is_for_successor(each)]
        return {
            "frames": [each.lane.number for each in due if each],
            "yields": bool(awaited or self.successor),
        }

    def _begin(self, work: Iterator[Any], when_done: Callable[[], None] | None, lenient: bool) -> None:
        self._work, self._when_done, self._lenient = work, when_done, lenient
        self._advance()

    def _advance(self) -> None:
        if self.block.keeps_up:
            self.block.reader_busy = not all(each.make_room(0) for each in self.emitter.outlets)
        frame = self.driver.call(self._next_frame, lenient=self._lenient)
        if self.context.folder and self.block.checkpoint is not self._saved:
            self._saved = self.block.checkpoint
            with replacing(self.context.folder / f"{self.seat}.checkpoint") as scratch:
                scratch.write_bytes(messages.pack(self._saved))
        if frame is not None and self._admits(frame):
            try:
                self.emitter.emit(self.emitter.port_of(frame), frame)
            except Exception as error:
                raise failure(self.role.name, error) from error
            self._count_sweep(frame)
            if self.context.on_frame:
                self.context.on_frame(self.role.name, frame)
        elif frame is None or self._producing:
            self._work, self._producing = None, False
            self.tally.held = self.block.held
            if self._when_done:
                self._when_done()

    def _next_frame(self) -> Frame | None:
        assert self._work is not None
        frame: Frame | None = next(self._work, None)
        if frame is not None:
            self.emitter.port_of(frame)
            frame.check(self.context.system)
        return frame

    def _admits(self, frame: Frame) -> bool:
        """A source that is told to stop completes the sweep that it has begun."""
        stopped = self._producing and self._is_stopped()
        if isinstance(frame, Samples):
            return not stopped
        if self.context.sweeps is not None and frame.sweep >= self.context.sweeps:
            self._past_limit = self.context.limit_reached = True
            return False
        return not (stopped and frame.sweep >= self.tally.next_sweep)

    def _count_sweep(self, frame: Frame) -> None:
        tally = self.tally
        if frame.sweep >= tally.next_sweep and not isinstance(frame, Samples):
            tally.next_sweep, tally.last_sweep_at = frame.sweep + 1, time.monotonic()
            tally.first_sweep_at = tally.first_sweep_at or tally.last_sweep_at
            tally.sweeps += 1

    def _is_first_try(self, edge: int | None) -> bool:
        is_first = edge in self._untried
        self._untried.discard(edge)
        return is_first

    def _take(self, inlet: Inlet) -> None:
        frame = inlet.queue[0].frame

        def done() -> None:
            self.tally.frames_in += 1
            self._count_sweep(frame)
            inlet.pop()

        self._releases = 0
        self._begin(frames_of(self.block.process, frame), done, self._is_first_try(inlet.lane.edge))

    def _produce(self) -> None:
        assert isinstance(self.block, Source)
        done = self.pacer.begin(self.tally, self.context.run.pace)
        self._producing, self._releases = True, 0
        self.tally.held += 1  # The rest of the sweep is lost if the process dies now.
        self._begin(frames_of(self.block.produce), done, self._is_first_try(None))

    def _release(self) -> None:
        self._releases += 1
        if self._releases > MAX_RELEASES or type(self.block).release is Block.release:
            with self.driver.blamed():
                raise RunError(f"it waits for '{self.block.waits_for()}', on which nothing more can come")
        self._begin(frames_of(self.block.release), None, False)

    def _finish(self) -> None:
        self._finished = True
        frames = frames_of(self.block.finish)
        self._begin(forgiving(self.role.name, frames) if self.context.stopping else frames, None, True)

    def _hand_over(self) -> None:
        assert self.successor is not None
        successor, self.successor = self.successor, None
        self._former_counters.update(self.block.counters)
        self.close()
        self._install(successor.block, successor.role)
        self._open = True
        with self.driver.blamed(), self.driver.untimed():
            self._resume()

    def _end(self) -> None:
        self.close()
        self.driver.account()
        self.tally.ended, self.tally.held = True, 0
        self.emitter.end()
