import logging
from collections.abc import Iterator
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from scattermap.blocks import Beams, Block, ChannelEstimates, FastBursts, InputError, Settings, array, param
from scattermap.blocks.core.system import MAX_FRAME_VALUES
from scattermap.blocks.dsp.link import filters
from scattermap.blocks.dsp.numerics.labels import distinct, sum_by

# Other groups at this many times the noise cost 7 dB of error. The paper's beams leave under 2 on the
# shipped scenarios at 30 dB, and beams that were not designed to null them leave 10 to 70.
LOUD_LEAKAGE = 4.0


class LinearEstimates(ChannelEstimates):
    """Estimates with the matrix that made them from each burst's training samples."""

    filter: np.ndarray = array("complex64", "user", "tap", "chain", "input", "time")


class Part(NamedTuple):
    """A filter, with the paths that it estimates and the chains that it reads."""

    users: np.ndarray
    taps: np.ndarray
    chains: np.ndarray
    apply: filters.Filter


class Estimates(NamedTuple):
    """The arrays of `ChannelEstimates`."""

    channel: np.ndarray
    response: np.ndarray | None = None


class Estimator(Block):
    """Estimates each user's channel behind its group's beams, from each fast burst.

    rr-mmse: the Wiener filter in which each user has its whole group's covariance at each tap, and other
    groups are interference. ba-ls: least squares over a cluster's taps, on that cluster's beams.
    ls: least squares over all taps.
    """

    inputs = {"fast": FastBursts}
    outputs = {"estimates": ChannelEstimates}
    stateless = True

    class Params(Settings):
        method: Literal["rr-mmse", "ba-ls", "ls"] = param("rr-mmse", "The linear estimator")
        report_filter: bool = param(False, "Send the filter's matrix along, for `closed_form`")

    params: Params

    def check(self) -> None:
        system = self.system
        if not system.sounding.is_chips and self.params.method in ("rr-mmse", "ba-ls", "ls"):
            raise InputError(
                f"method: the paper's '{self.params.method}' is built for pilots of chips, not for OFDM; "
                "use the block joint_estimator with its own method, user-mmse"
            )
        size = system.users * system.taps * system.chains**2 * system.fast_length
        if self.params.report_filter and size > MAX_FRAME_VALUES:
            raise InputError(f"report_filter: {size:,} values are past the limit of {MAX_FRAME_VALUES:,}")

    def start(self) -> None:
        self._designed_for: Beams | None = None
        self._parts: list[Part] = []
        self._warned = False

    @cached_property
    def training(self) -> np.ndarray:
        return self.system.training(self.system.fast_length)

    def retuned(self) -> None:
        self._designed_for = None

    def process(self, frame: FastBursts) -> ChannelEstimates:
        system, beams, known = self.system, frame.beams, self._designed_for
        _, chains, length = frame.samples.shape
        if length < system.fast_length or chains != beams.weights.shape[1]:
            raise InputError(
                f"fast bursts have {chains} chains of {length} samples, "
                f"not {beams.weights.shape[1]} of {system.fast_length}"
            )
        if known is None or known.sweep != beams.sweep or not np.array_equal(known.weights, beams.weights):
            self._prepare(beams)
            self._designed_for = beams
        estimates = self._estimate(frame.samples[:, :, : system.fast_length])
        if not self.params.report_filter:
            return ChannelEstimates(**frame.stamp, **estimates._asdict(), bursts=frame)
        impulses = np.eye(chains * system.fast_length, dtype=np.complex64)
        responses = self._estimate(impulses.reshape(len(impulses), chains, -1)).channel
        matrix = np.moveaxis(responses, 0, -1).reshape(*responses.shape[1:], chains, -1)
        return LinearEstimates(**frame.stamp, **estimates._asdict(), bursts=frame, filter=matrix)

    def _prepare(self, beams: Beams) -> None:
        self._parts = list(self.design(beams))
        if not self._warned and (leakage := _leakage(beams)) > LOUD_LEAKAGE:
            self._warned = True
            logging.getLogger(__name__).warning(
                "the estimator '%s' needs beams that null the other groups, but these pass them %.0f dB "
                "above the noise, so its estimates are poor; use joint_estimator, or the beams of eigenbeams",
                self.params.method,
                10 * np.log10(leakage),
            )

    def _estimate(self, bursts: np.ndarray) -> Estimates:
        channel = np.zeros((len(bursts), self.system.users, self.system.taps, bursts.shape[1]), np.complex64)
        for part in self._parts:
            channel[:, part.users[:, None], part.taps[:, None], part.chains] = part.apply(
                bursts[:, part.chains]
            )
        return Estimates(channel)

    def design(self, beams: Beams) -> Iterator[Part]:
        """The filters for one set of weights."""
        design = {"rr-mmse": self._rr_mmse, "ba-ls": self._ba_ls, "ls": self._ls}[self.params.method]
        for group in distinct(beams.groups[beams.groups >= 0])[0]:
            own = beams.beam_group == group
            # A group that got no chain is estimated, as well as can be, from what the others' beams pass.
            chains = np.flatnonzero(own) if own.any() else np.arange(len(own))
            paths = beams.groups[beams.path_index[:, 0]] == group
            if paths.any():
                yield from design(beams, np.flatnonzero(beams.groups == group), chains, paths)

    def _rr_mmse(
        self, beams: Beams, members: np.ndarray, chains: np.ndarray, paths: np.ndarray
    ) -> Iterator[Part]:
        covariances = beams.path_covariance[:, chains[:, None], chains]
        weights = beams.weights[:, chains]
        interference = covariances[~paths].sum(axis=0) + beams.noise_power * (weights.conj().T @ weights)
        own_taps = beams.path_index[paths, 1]
        users, taps = _every_pair(members, distinct(own_taps)[0])
        pooled = sum_by(own_taps, covariances[paths], self.system.taps)[taps]
        estimate = filters.mmse(self.training[users, taps], pooled, interference)
        yield Part(users, taps, chains, filters.tabulated(estimate, len(chains), self.system.fast_length))

    def _ba_ls(
        self, beams: Beams, members: np.ndarray, chains: np.ndarray, paths: np.ndarray
    ) -> Iterator[Part]:
        for cluster in np.intersect1d(beams.path_cluster[paths], beams.beam_cluster[chains]):
            active = np.unique(beams.path_index[paths & (beams.path_cluster == cluster), 1])
            yield self._least_squares(members, active, chains[beams.beam_cluster[chains] == cluster])

    def _ls(self, beams: Beams, members: np.ndarray, chains: np.ndarray, paths: np.ndarray) -> Iterator[Part]:
        yield self._least_squares(members, np.arange(self.system.taps), chains)

    def _least_squares(self, members: np.ndarray, active: np.ndarray, chains: np.ndarray) -> Part:
        users, taps = _every_pair(members, active)
        return Part(users, taps, chains, filters.least_squares(self.training[users, taps]))


def _leakage(beams: Beams) -> float:
    """What a beam receives from the groups other than its own, on average, over the noise."""
    heard = np.einsum("pii->pi", beams.path_covariance).real
    foreign = beams.groups[beams.path_index[:, 0], None] != beams.beam_group
    # Without noise, leakage counts from 60 dB below the signal.
    return float(heard[foreign].sum() / (max(beams.noise_power * heard.shape[1], 1e-6 * heard.sum()) or 1.0))


def _every_pair(users: np.ndarray, taps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.repeat(users, len(taps)), np.tile(taps, len(users))
