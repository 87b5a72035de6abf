"""Changes to a running block. Each is made between two frames, or refused."""

from collections import deque
from typing import Any, NamedTuple

from scattermap.blocks import Block, Frame, InputError, Samples
from scattermap.blocks.core.errors import refusal
from scattermap.flowgraphs.engine.runtime.driver import Driver, open_block
from scattermap.flowgraphs.engine.runtime.messages import Alter, Alteration, Answer, Role


class Successor(NamedTuple):
    """A started block that takes over at the first frame of `sweep`."""

    role: Role
    block: Block
    sweep: int

    def takes(self, frame: Frame) -> bool:
        return isinstance(frame, Samples) or frame.sweep >= self.sweep


class Changes:
    def __init__(self, driver: Driver) -> None:
        self._driver, self._context, self._counts = driver, driver.context, driver.counts
        self._answer = Answer(-1, None)
        self.waiting: deque[Alter] = deque()
        self.successor: Successor | None = None

    def make_next(self) -> None:
        """The supervisor repeats an order until it has the answer. The order is obeyed once."""
        order = self.waiting.popleft()
        if order.request > self._answer.request:
            self._answer = Answer(order.request, self._driver.call_untimed(self._attempt, order.change))
        self._context.post(self._answer)

    def hand_over(self) -> None:
        successor, self.successor = self.successor, None
        assert successor is not None
        self._driver.swap(successor.role, successor.block)

    def close(self) -> None:
        successor, self.successor = self.successor, None
        if successor:
            self._driver.call_untimed(successor.block.close)

    def _attempt(self, change: Alteration) -> tuple[int, int] | str:
        sweep = self.successor.sweep if self.successor else self._counts.next_sweep
        try:
            if self._counts.ended:
                raise InputError("it has already ended")
            if isinstance(change, Role):
                open_block(block := change.build(self._context.system))
                self.close()
                self.successor = Successor(change, block, sweep)
            else:
                self._retune(self.successor.block if self.successor else self._driver.block, change)
        except (Exception, SystemExit) as error:
            return str(refusal(self._driver.role.name, error, change if isinstance(change, dict) else ()))
        return sweep, self._counts.frames_out

    def _retune(self, block: Block, params: dict[str, Any]) -> None:
        before = {name: getattr(block.params, name, None) for name in params}
        ports = dict(block.inputs), dict(block.outputs)
        block.retune(**params)
        if (block.inputs, block.outputs) != ports or (self._driver.role.replicated and not block.stateless):
            block.retune(**before)
            raise InputError("that would change its ports, or give a replica state; start a new run")
