"""Checks each frame at the block that returned it, so that a mistake is not blamed on a later block."""

import logging
from functools import cache
from math import isfinite
from typing import Any

import numpy as np

from scattermap.blocks.core.block import Block
from scattermap.blocks.core.errors import InputError, RunError
from scattermap.blocks.core.frames.base import Frame, axis_sizes, field_with
from scattermap.blocks.core.frames.link import Beams, ChannelEstimates, Covariances, FastBursts
from scattermap.blocks.core.frames.maps import Profile, SparsityMap
from scattermap.blocks.core.frames.paths import Paths
from scattermap.blocks.core.frames.reports import Event, Score
from scattermap.blocks.core.frames.samples import Bursts, Samples, Sweep
from scattermap.blocks.core.frames.symbols import Symbols

# Later blocks compute with every number in these. In other frames, NaN may stand for "not measured".
_FINITE = (
    Samples,
    Bursts,
    Sweep,
    Profile,
    SparsityMap,
    Covariances,
    Beams,
    FastBursts,
    ChannelEstimates,
    Symbols,
)
_FINITE_IN_PATHS = ("azimuth_deg", "elevation_deg", "delay", "power")
_INTEGERS = (int, np.integer)

log = logging.getLogger(__name__)


class OutputCheck:
    def __init__(self, name: str, block: Block) -> None:
        self._name, self._block = name, block
        self._ports = {kind: port for port, kind in block.outputs.items()}
        self._last_sweeps: dict[str | None, int] = {}
        self._warned: set[str] = set()

    def port_for(self, frame: Any, cause: Frame | None) -> str | None:
        """The output that `frame` leaves by; None for a score or an event that has none. Raises if unsound.

        `cause` is the frame that it answers, if the block holds no others that it could answer.
        """
        port = self._ports.get(type(frame)) or self._port_of_subclass(frame)
        if not isinstance(frame.sweep, _INTEGERS) or not isinstance(frame.sample_index, _INTEGERS):
            raise InputError(f"{type(frame).__name__}.sweep and sample_index must be integers: {frame.stamp}")
        if isinstance(frame, Score):
            self._check_score(frame)
            self._check_stamp(frame, port, cause)
        elif not isinstance(frame, Event):
            frame.check(self._block.system)
            # The reader of a radio's stream knows better why it might hold NaN.
            if self._block.inputs or not isinstance(frame, Samples):
                _check_finite(frame)
            if not isinstance(frame, Samples):
                self._check_stamp(frame, port, cause)
                if not isinstance(frame, Bursts):
                    self._check_counts(frame, cause)
        return port

    def _port_of_subclass(self, frame: Any) -> str | None:
        port = next((self._ports[kind] for kind in type(frame).__mro__ if kind in self._ports), None)
        if port is None and not isinstance(frame, Score | Event):
            declared = ", ".join(kind.__name__ for kind in self._ports) or "nothing"
            raise RunError(f"it returned a {type(frame).__name__}, but its outputs carry {declared}")
        return port

    def _check_stamp(self, frame: Frame, port: str | None, cause: Frame | None) -> None:
        """A block may answer late, but its sweeps do not go back, nor stay at the default of 0."""
        last, self._last_sweeps[port] = self._last_sweeps.get(port), frame.sweep
        if last is None or frame.sweep > last:
            return
        is_default = frame.sweep == 0 and not (frame.sample_index and isinstance(frame, Bursts))
        kind = type(frame).__name__
        if cause is None or isinstance(cause, Samples):
            is_whole_sweep = isinstance(frame, Bursts) and frame.role == "shared"
            if is_default and is_whole_sweep and (cause or not self._block.inputs):
                raise InputError(
                    f"{kind}.sweep is 0 for a second sweep; number them, as in {kind}(sweep=n, ...)"
                )
        elif frame.sweep < cause.sweep and (is_default or frame.sweep < last):
            text = (
                f"{kind}.sweep is {frame.sweep} in the answer to {{}}; "
                f"pass the stamp on, as in {kind}(**frame.stamp, ...)"
            )
            if not isinstance(frame, Score):
                raise InputError(text.format(f"sweep {cause.sweep}"))
            if is_default:
                self._warn(text.format("a later sweep"))

    def _check_counts(self, frame: Frame, cause: Frame | None) -> None:
        system = self._block.system
        if isinstance(frame, Sweep):
            _check_size(frame, "chain", system.chains, "system.chains is")
        elif (
            isinstance(frame, Beams)
            and self._block.digital is not True
            and frame.weights.shape[1] > system.chains
        ):
            raise InputError(
                f"{type(frame).__name__}.weights has {frame.weights.shape[1]} beams, but system.chains is "
                f"{system.chains}; a block for a fully digital array declares `digital = True`"
            )
        elif isinstance(frame, FastBursts):
            _check_size(frame, "chain", frame.beams.weights.shape[1], "its beams number")
        elif isinstance(frame, ChannelEstimates):
            _check_size(frame, "chain", frame.bursts.samples.shape[1], "its bursts have")
            _check_size(frame, "burst", len(frame.bursts.samples), "its `bursts` holds")
        elif isinstance(frame, Profile) and frame.power.min(initial=0) < 0:
            self._warn(f"{type(frame).__name__}.power is negative; it should be linear, not in decibels")
        elif isinstance(frame, Profile) and frame.noise_power <= 0 and frame.power.any():
            self._warn(
                f"{type(frame).__name__}.noise_power is {frame.noise_power:g}; later blocks divide by it"
            )
        is_answer = isinstance(cause, (FastBursts, ChannelEstimates)) and cause.sweep == frame.sweep
        if cause and is_answer and isinstance(frame, (ChannelEstimates, Symbols)):
            _check_size(frame, "burst", axis_sizes(cause)["burst"], "the frame that it answers has")

    def _check_score(self, score: Score) -> None:
        for name, pair in score.metrics.items():
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError("each metric of a Score must be a (sum, count) pair")
            if not isfinite(pair[0] + pair[1]):
                self._warn(f"the score '{name}' is not finite, so the run has no value for it")

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            log.warning("%s: %s", self._name, text)


def _check_size(frame: Frame, axis: str, wanted: int, reason: str) -> None:
    if (size := axis_sizes(frame)[axis]) != wanted:
        raise InputError(f"{field_with(frame, axis)} has {size} {axis}s, but {reason} {wanted}")


def _check_finite(frame: Frame) -> None:
    kind: type = type(frame)
    for name in _finite_fields(kind):
        value = getattr(frame, name)
        # One pass of BLAS settles it, unless the sum of squares overflows.
        if value is not None and not isfinite(np.vdot(value, value).real) and not np.isfinite(value).all():
            place = "" if isinstance(frame, Samples) else f", in sweep {frame.sweep}"
            raise InputError(f"{kind.__name__}.{name} holds NaN or infinity{place}")


@cache
def _finite_fields(kind: Any) -> tuple[str, ...]:
    """Those of the shipped frame that `kind` derives from. What a subclass adds is its own affair."""
    base: Any = next((each for each in _FINITE if issubclass(kind, each)), None)
    if base is None:
        return _FINITE_IN_PATHS if issubclass(kind, Paths) else ()
    arrays = [name for name, spec in base.arrays.items() if spec.dtype.kind in "fc"]
    return (*arrays, "noise_power") if "noise_power" in base.__dataclass_fields__ else tuple(arrays)
