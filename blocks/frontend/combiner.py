from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from scattermap.blocks import (
    Beams,
    Block,
    Bursts,
    FastBursts,
    InputError,
    Outputs,
    Settings,
    Sweep,
    System,
    param,
)
from scattermap.blocks.core.frames.paths import ArraySample

# Fast frames that may wait for their beams while later sweeps go on. This keeps every stage busy.
LOOKAHEAD = 4
# The array is sampled in the first sweeps and then only now and then, since its faults last.
FIRST_SAMPLED, SAMPLED_EVERY, SAMPLED_BURSTS = 5, 8, 8


class Combiner(Block):
    """The analog stage: search beams during a sweep, and the designed beams between sweeps.

    The fast bursts after sweep s pass through the weights from sweep s - delay. They are held until those
    come back, so that a seed fixes the results however the processes are scheduled.

    `antennas` carries a few bursts as they were before combining, so that `path_finder` can check the array.
    """

    inputs = {"bursts": Bursts, "beams": Beams}
    outputs = {"sweep": Sweep, "fast": FastBursts, "antennas": ArraySample}
    feedback = ("beams",)
    optional = ("beams",)

    class Params(Settings):
        delay: int = param(0, "Sweeps that pass before a set of weights takes effect", ge=0, le=64)
        wait: bool = param(True, "Wait for those weights. With a radio, false uses the newest set")

    params: Params

    def __init__(self, system: System | None = None, **params: Any) -> None:
        super().__init__(system, **params)
        # Outside a flowgraph, a sweep's bursts are answered with the sweep alone.
        self.connected = {*self.connected} - {"antennas"}

    def start(self) -> None:
        self._search = np.ascontiguousarray(self.system.search.weights.conj().swapaxes(1, 2), np.complex64)
        self._parts: list[Sweep] = []
        self._sample: ArraySample | None = None
        self._held: deque[Bursts] = deque()
        self._sets: deque[Beams] = deque()
        self._finished = False

    def process(self, frame: Bursts | Beams) -> Outputs:
        if isinstance(frame, Beams):
            self._sets.append(frame)
            while len(self._sets) > self.params.delay + 2:
                self._sets.popleft()
            return list(self._serve())
        expected = self.system.fast_samples if frame.role == "fast" else self.system.burst_length
        if frame.samples.shape[2] != expected:
            raise InputError(f"{frame.role} bursts have {frame.samples.shape[2]} samples, not {expected}")
        if frame.role != "fast":
            if "antennas" in self.connected and not frame.first_subsector:
                self._sample = _sample_of(frame)
            sweep = self._share(frame) if frame.role == "shared" else self._gather(frame)
            return [sweep, self._sample] if sweep and self._sample else sweep
        if "fast" in self.connected and "beams" in self.connected:
            self._held.append(frame)
        return list(self._serve())

    def _share(self, frame: Bursts) -> Sweep:
        combined = self._search.reshape(-1, self.system.antennas) @ frame.samples
        by_burst = combined.reshape(len(combined), -1, self.system.chains, combined.shape[2])
        return Sweep(
            **frame.stamp,
            samples=by_burst.swapaxes(0, 1),
            shared=True,
            rolloff=frame.rolloff,
            heard=frame.heard,
        )

    def _gather(self, frame: Bursts) -> Sweep | None:
        count, spare = divmod(len(frame.samples), self.system.search_bursts)
        weights = self._search[frame.first_subsector : frame.first_subsector + count]
        if spare or len(weights) != count:
            raise InputError(
                f"{len(frame.samples)} search bursts from sub-sector {frame.first_subsector} do not fit "
                f"{len(self._search)} sub-sectors of {self.system.search_bursts} bursts"
            )
        gathered = sum(len(part.samples) for part in self._parts)
        if frame.first_subsector != gathered or (self._parts and self._parts[0].sweep != frame.sweep):
            self.counters["incomplete_sweeps"] += bool(self._parts)
            self._parts, gathered = [], 0
            if frame.first_subsector:
                return None
        samples = weights[:, None] @ frame.samples.reshape(count, -1, *frame.samples.shape[1:])
        self._parts.append(Sweep(**frame.stamp, samples=samples, rolloff=frame.rolloff, heard=frame.heard))
        if gathered + count < len(self._search):
            return None
        parts, self._parts = self._parts, []
        if len(parts) == 1:
            return parts[0]
        return replace(parts[0], samples=np.concatenate([part.samples for part in parts]))

    def _due(self, frame: Bursts) -> int:
        return max(frame.sweep - self.params.delay, 0)

    def _serve(self) -> Iterator[FastBursts]:
        while self._held and (
            not self.params.wait or (self._sets and self._sets[-1].sweep >= self._due(self._held[0]))
        ):
            yield from self._combine(self._held.popleft())

    def _combine(self, frame: Bursts) -> Iterator[FastBursts]:
        if not self._sets:
            self.counters["bursts_before_beams"] += len(frame.samples)
            return
        in_force = [each for each in self._sets if not self.params.wait or each.sweep <= self._due(frame)]
        beams = in_force[-1] if in_force else self._sets[0]
        samples = beams.weights.conj().T.astype(np.complex64) @ frame.samples
        yield FastBursts(**frame.stamp, samples=samples, beams=beams)

    @property
    def held(self) -> int:
        return len(self._held) + len(self._parts)

    def waits_for(self) -> str | None:
        return "beams" if len(self._held) >= (1 if self._finished else LOOKAHEAD) else None

    def release(self) -> Outputs:
        held, self._held = self._held, deque()
        return [combined for frame in held for combined in self._combine(frame)]

    def finish(self) -> None:
        self._finished = True


def _sample_of(frame: Bursts) -> ArraySample:
    is_due = frame.sweep < FIRST_SAMPLED or not frame.sweep % SAMPLED_EVERY
    return ArraySample(**frame.stamp, samples=frame.samples[: SAMPLED_BURSTS * is_due].copy())
