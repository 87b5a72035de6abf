"""Counts a block's sweeps, and ends them at the run's limit or at a stop."""

from dataclasses import replace
from time import monotonic

from scattermap.blocks import Frame, Samples
from scattermap.flowgraphs.engine.runtime.context import Context
from scattermap.flowgraphs.engine.runtime.counts import NodeCounts


class SweepCounter:
    def __init__(self, context: Context, counts: NodeCounts, is_stream: bool) -> None:
        """A source that `is_stream` has no sweeps, and ends when any later block reaches the limit."""
        self._context, self._counts, self._is_stream = context, counts, is_stream
        self._is_past_limit = False

    @property
    def ends_source(self) -> bool:
        state = self._context.state
        return state.stopping or self._is_past_limit or (self._is_stream and state.limit_reached)

    def admits(self, frame: Frame, producing: bool) -> bool:
        """A source that is told to stop completes the sweep that it has begun."""
        context, stopped = self._context, producing and self.ends_source
        if isinstance(frame, Samples):
            return not stopped
        if context.sweeps is not None and frame.sweep >= context.sweeps:
            self._is_past_limit, context.state = True, replace(context.state, limit_reached=True)
            return False
        return not (stopped and frame.sweep >= self._counts.next_sweep)

    def count(self, frame: Frame) -> None:
        counts = self._counts
        if frame.sweep >= counts.next_sweep and not isinstance(frame, Samples):
            counts.next_sweep, counts.last_sweep_at = frame.sweep + 1, monotonic()
            counts.first_sweep_at = counts.first_sweep_at or counts.last_sweep_at
            counts.sweeps += 1
