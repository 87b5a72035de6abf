"""Decides what one block does next. Both runners use this, so they give the same results."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from time import monotonic
from typing import Any

from scattermap.blocks import Block, Frame, Outputs, RunError, Samples, Source
from scattermap.blocks.core.errors import failure
from scattermap.flowgraphs.engine.runtime.changes import Changes
from scattermap.flowgraphs.engine.runtime.counts import as_dict
from scattermap.flowgraphs.engine.runtime.driver import Driver, finish_after_stop, frames_in
from scattermap.flowgraphs.engine.runtime.emitter import Emitter
from scattermap.flowgraphs.engine.runtime.links import Inlet, Outlet, due_inlet
from scattermap.flowgraphs.engine.runtime.messages import NodeReport, Wait
from scattermap.flowgraphs.engine.runtime.pacer import Pacer
from scattermap.flowgraphs.engine.runtime.sweeps import SweepCounter

# A block that still waits after this many releases in a row will never stop.
MAX_RELEASES = 1000


class Node:
    """`step` does one small piece of work and never waits, so that many nodes can share a thread."""

    def __init__(self, driver: Driver, inlets: list[Inlet], outlets: list[Outlet]) -> None:
        context, counts, role = driver.context, driver.counts, driver.role
        self.driver, self.context, self.counts = driver, context, counts
        self.inputs = {edge: [each for each in inlets if each.link.edge == edge] for edge in role.inputs}
        self.changes = Changes(driver)
        self.emitter = Emitter(driver.name, context, counts, outlets)
        self.pacer = Pacer(counts)
        is_stream = any(
            issubclass(driver.block.outputs.get(port, Frame), Samples) for port in role.outputs.values()
        )
        self._sweeps = SweepCounter(context, counts, is_stream)
        self.steps, self.unblocked_at = 0, -1
        self._work: Iterator[Any] | None = None
        self._taken: Inlet | None = None
        self._is_lenient = self._is_producing = False
        self._releases = 0
        self._wire()

    def start(self) -> None:
        counts = self.counts
        counts.lives += 1
        counts.lost, counts.held = counts.lost + counts.held, 0
        if counts.call_began:
            counts.working_s += monotonic() - counts.call_began  # The call that the last process died in.
        if counts.ended:
            self.emitter.end()
            return
        self.driver.start()
        if counts.frames_in + counts.frames_out or counts.lives > 2:
            self._untried.clear()

    def close(self) -> None:
        self.changes.close()
        self.driver.close()

    def step(self) -> bool:
        if task := self._next_task():
            task()
            self.steps += 1
        return task is not None

    @property
    def done(self) -> bool:
        """The block has ended, and so has the feedback that was still on its way to it."""
        return bool(self.counts.ended) and not any(map(due_inlet, self.inputs.values()))

    @property
    def wakes_at(self) -> float | None:
        """When a source that is only waiting for the clock will produce."""
        is_idle = not (self._work or self._is_finished or self.counts.ended)
        is_due = self.source and self.context.state.going and is_idle and not self._awaited()
        return self.pacer.due if is_due else None

    def report(self) -> NodeReport:
        counters = self.driver.counters()
        return NodeReport(as_dict(self.counts), counters, os.getpid(), self.steps, self.done, self._wait())

    def _wire(self) -> None:
        block, role = self.driver.block, self.driver.role
        self.source = block if isinstance(block, Source) else None
        self._is_finished = False
        self._untried: dict[int | None, bool] = dict.fromkeys((None, *role.inputs), True)
        self._feedback = {edge for edge, port in role.inputs.items() if port in block.feedback}
        self.emitter.route(role.outputs)

    def _next_task(self) -> Callable[[], None] | None:
        if self.emitter.full:
            return self.emitter.flush if self.emitter.can_flush() else None
        if self._work:
            return self._advance
        if self.changes.waiting:
            return self.changes.make_next
        if self.driver.role.replicated:
            turn = sum(inlets[0].counts.frames for inlets in self.inputs.values())
            if any(outlet.turn != turn for outlet in self.emitter.outlets):
                return partial(self.emitter.mark, turn, bool(self.counts.ended))
        if self.counts.ended:
            return next((inlet.pop for each in self.inputs.values() for inlet in each if inlet.queue), None)
        awaited, is_unblocked = self._awaited(), self.unblocked_at == self.steps
        due = self._due(None)
        if not self._is_finished and self._has_ended(due):
            return self._finish
        if self._is_finished and not awaited:
            return self._hand_over if self.changes.successor else self._end
        due = self._due(awaited) if awaited else due
        if ready := due and [each for each in due if each.queue]:
            return partial(self._take, min(ready, key=self._rank) if ready[1:] else ready[0])
        if awaited:
            return self._release if is_unblocked or not due else None
        if self.source:
            return self._produce if self.context.state.going and monotonic() >= self.pacer.due else None
        return self._finish if is_unblocked and self.changes.successor else None

    def _rank(self, inlet: Inlet) -> tuple[bool, int]:
        """Feedback goes first, so that a loop cannot fill up. Otherwise the oldest frame does."""
        return inlet.link.edge not in self._feedback, inlet.queue[0].order

    def _awaited(self) -> str | None:
        try:
            return self.driver.block.waits_for()
        except Exception as error:
            raise failure(self.driver.role.name, error) from error

    def _due(self, port: str | None) -> list[Inlet]:
        """The inlets of `port`, or of all ports, from which this block may still get a frame."""
        successor, due = self.changes.successor, []
        for edge, inlets in self.inputs.items():
            if port in (None, self.driver.role.inputs[edge]) and (inlet := due_inlet(inlets)):
                is_forward = inlet.queue and edge not in self._feedback
                if not (successor and is_forward and successor.takes(inlet.queue[0].frame)):
                    due.append(inlet)
        return due

    def _has_ended(self, due: list[Inlet]) -> bool:
        if self.source:
            return self.source.ended or self._sweeps.ends_source or self.changes.successor is not None
        return len(due) <= len(self._feedback) and all(each.link.edge in self._feedback for each in due)

    def _wait(self) -> Wait | None:
        """What must happen before this node can move; None if it can move."""
        if self._next_task() or self.wakes_at is not None or not self.context.state.going:
            return None
        if self.emitter.full:
            return Wait([], [outlet.link.number for outlet in self.emitter.full])
        awaited = None if self.counts.ended else self._awaited()
        links = [each.link.number for each in self._due(awaited)]
        return Wait(links, [], yields=bool(awaited or self.changes.successor))

    def _take(self, inlet: Inlet) -> None:
        self._taken, self._releases = inlet, 0
        self._begin(
            self._untried.pop(inlet.link.edge, False), self.driver.block.process, inlet.queue[0].frame
        )

    def _produce(self) -> None:
        assert self.source is not None
        self.pacer.begin()
        self._is_producing, self._releases = True, 0
        self.counts.held += 1  # The rest of the sweep is lost if the process dies now.
        self._begin(self._untried.pop(None, False), self.source.produce)

    def _release(self) -> None:
        block = self.driver.block
        self._releases += 1
        if self._releases > MAX_RELEASES or type(block).release is Block.release:
            error = RunError(f"it waits for '{self._awaited()}', on which nothing more can come")
            raise failure(self.driver.role.name, error)
        self._begin(False, block.release)

    def _finish(self) -> None:
        self._is_finished, driver = True, self.driver
        if self.context.state.stopping:
            self._begin(True, finish_after_stop, driver.role.name, driver.block)
        else:
            self._begin(True, driver.block.finish)

    def _hand_over(self) -> None:
        self.changes.hand_over()
        self._wire()

    def _end(self) -> None:
        self.close()
        self.counts.ended, self.counts.held = True, 0
        self.emitter.end()

    def _begin(self, lenient: bool, method: Callable[..., Outputs], *arguments: Any) -> None:
        self._is_lenient = lenient
        outputs = self._call(method, *arguments)
        if outputs is not None and not isinstance(outputs, Frame):
            self._work = frames_in(outputs)
            self._advance()
        elif outputs is not None and self._emit(outputs) and self.emitter.full:
            self._work = frames_in(None)
        else:
            self._complete()

    def _advance(self) -> None:
        frame = self._call(next, self._work, None)
        if frame is None or (not self._emit(frame) and self._is_producing):
            self._complete()

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        block = self.driver.block
        if block.keeps_up:
            has_room = all(each.has_room(0) or each.link.drops for each in self.emitter.outlets)
            block.reader_busy = not has_room or monotonic() < self.context.stream_until
        return self.driver.call(function, *arguments, lenient=self._is_lenient)

    def _emit(self, frame: Frame) -> bool:
        """False if the run's limit or a stop holds the frame back."""
        cause = self._taken.queue[0].frame if self._taken and not self.counts.held else None
        try:
            port = self.driver.check.port_for(frame, cause)
            if not self._sweeps.admits(frame, self._is_producing):
                if not self.source and not frame.milestone:
                    self.emitter.keep(port, frame)  # Such as what a block concludes at the end.
                return False
            self.emitter.emit(port, frame)
        except Exception as error:
            raise failure(self.driver.role.name, error) from error
        self._sweeps.count(frame)
        if self.context.on_frame:
            self.context.on_frame(self.driver.role.name, frame)
        return True

    def _complete(self) -> None:
        self.counts.held = self.driver.block.held
        if self._taken:
            self.counts.frames_in += 1
            self._sweeps.count(self._taken.queue[0].frame)
            self._taken.pop()
        elif self._is_producing:
            self.pacer.end(self.context.state.pace)
        self._work, self._taken, self._is_producing = None, None, False
