"""Scores against the emulator's truth."""

from collections.abc import Mapping
from typing import Any, SupportsFloat, TypeAlias

import numpy as np

from scattermap.blocks.channels import propagation
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.frames import ChannelEstimates, Score, SparsityMap
from scattermap.blocks.core.frames.ofdm_truth import OfdmTruth
from scattermap.blocks.core.frames.symbols import Symbols
from scattermap.blocks.core.frames.truth import Truth
from scattermap.blocks.core.join import Joining
from scattermap.blocks.core.settings import Settings, param
from scattermap.blocks.core.system import System
from scattermap.blocks.dsp.link import rate
from scattermap.blocks.dsp.sounding import modulation

Metrics: TypeAlias = dict[str, tuple[SupportsFloat, SupportsFloat]]

# The rate is a mean over at least this many subcarriers, evenly spread: as many as `live` has taps.
_RATE_SUBCARRIERS = 32


class Scorer(Joining):
    """Scores the map, the channel estimates, the beams and the symbols against the truth.

    pd           the share of a user's paths that are marked at their mean angle and tap, averaged over users
    pfa          marked cells outside every true path, over all cells
    false_taps   (user, tap) pairs in a sweep with a marked cell and no true path
    users_found  the share of the present users that have a marked cell
    nmse_db      sum ‖estimate - W^H h‖² over sum ‖W^H h‖², on the columns of each user's group
    sum_rate     the mean of log2 det(I + H^H Q Q^H H / N0), with Q an orthonormal basis of the beams
    ber          the share of the present users' payload bits that are wrong
    evm_db       the symbols' mean square error, over the constellation's power

    With OFDM, nmse_db and sum_rate are taken over the sounded subcarriers.
    """

    inputs = {"truth": Truth, "map": SparsityMap, "estimates": ChannelEstimates, "symbols": Symbols}
    outputs = {"score": Score}
    optional = ("map", "estimates", "symbols")
    informed = True

    class Params(Settings):
        group: int | None = param(None, "Score only this true group, from 0", ge=0)

    params: Params

    _true: "_TrueCells | None" = None

    def check(self) -> None:
        if (self.params.group or 0) >= self.system.users:
            raise InputError(f"group: {self.system.users} users have no group {self.params.group}, from 0")

    def warm_up(self) -> None:
        rate.sum_rate(np.ones((1, 1, 1, 1)), 1.0)

    def start(self) -> None:
        self.system.looks.nearest(np.zeros(1), 0.0)  # Its tables would hold up the first sweeps.

    def joined_ports(self) -> set[str]:
        ports = {port for port in self.inputs if port in self.connected}
        if not self.system.fast_bursts:
            ports -= {"estimates", "symbols"}
        if not self.system.payload:
            ports -= {"symbols"}
        return ports

    def joined(self, frames: Mapping[str, Any]) -> Score | None:
        if len(frames) < len(self.join.ports):
            self.counters["incomplete"] += 1
        if "truth" not in frames or len(frames) == 1:
            return None
        metrics = {
            name: (float(total), float(count)) for name, (total, count) in self._metrics(frames).items()
        }
        return Score(**frames["truth"].stamp, metrics=metrics)

    def _metrics(self, frames: Mapping[str, Any]) -> Metrics:
        truth, group = frames["truth"], self.params.group
        scored = np.full(len(truth.groups), True) if group is None else truth.groups == group
        metrics: Metrics = {}
        if "map" in frames:
            if self._true is None or self._true.key != _TrueCells.key_of(truth):
                self._true = _TrueCells(truth, self.system)
            metrics |= _detection(truth, self._true, frames["map"], scored)
        if "estimates" in frames:
            metrics |= _estimation(truth, frames["estimates"], scored & (truth.groups >= 0), self.system)
        if "symbols" in frames and truth.labels is not None:
            present = scored & (truth.groups >= 0)
            sent, received = truth.labels[:, present], frames["symbols"].symbols[:, present]
            metrics |= _payload(sent, received, self.system.modulation)
        return metrics


class _TrueCells:
    """Where a truth's paths lie on the map. It serves for as long as they stay there."""

    def __init__(self, truth: Truth, system: System) -> None:
        self.key = self.key_of(truth)
        user, tap = truth.path_index.T
        elevation_deg = truth.path_elevation_deg
        self.look = system.looks.nearest(
            truth.path_angle_deg, 0.0 if elevation_deg is None else elevation_deg
        )
        """(path,) the nearest look direction, or -1."""
        if not truth.paths_complete:
            return
        reach = tap[:, None] == np.arange(system.taps) if truth.path_reach is None else truth.path_reach
        support = propagation.support(
            system,
            truth.path_angle_deg,
            truth.path_spread_deg,
            elevation_deg,
            truth.path_elevation_spread_deg,
        )
        self.cells = np.zeros((system.users, system.angles, system.taps), bool)
        self.taps = np.zeros((system.users, system.taps), bool)
        for each, looks, taps in zip(user, support, reach, strict=True):
            self.cells[each, looks] |= taps
            self.taps[each] |= taps

    @staticmethod
    def key_of(truth: Truth) -> list[object]:
        arrays = (truth.path_index, truth.path_reach, truth.path_angle_deg, truth.path_spread_deg)
        heights = (truth.path_elevation_deg, truth.path_elevation_spread_deg)
        return [
            truth.paths_complete,
            *(None if each is None else each.tobytes() for each in arrays + heights),
        ]


def _detection(truth: Truth, true: _TrueCells, found: SparsityMap, scored: np.ndarray) -> Metrics:
    present = scored & (truth.groups >= 0)
    user, tap = truth.path_index.T
    wanted = scored[user] & (true.look >= 0)
    paths = np.bincount(user[wanted])
    hits = np.bincount(user[wanted], found.mask[user, true.look, tap][wanted])
    metrics: Metrics = {
        "pd": (np.sum(hits / np.maximum(paths, 1)), np.count_nonzero(paths)),
        "users_found": (np.count_nonzero(found.active & present), np.count_nonzero(present)),
    }
    return metrics | _false_alarms(true, found.mask, scored) if truth.paths_complete else metrics


def _false_alarms(true: _TrueCells, mask: np.ndarray, scored: np.ndarray) -> Metrics:
    _, angles, taps = mask.shape
    false = np.flatnonzero(mask > true.cells)
    user, tap = false // (angles * taps), false % taps
    marked = np.zeros_like(true.taps)
    marked[user, tap] = True
    return {
        "pfa": (np.count_nonzero(scored[user]), np.count_nonzero(scored) * angles * taps),
        "false_taps": (np.count_nonzero((marked > true.taps)[scored]), 1),
    }


def _estimation(truth: Truth, estimates: ChannelEstimates, scored: np.ndarray, system: System) -> Metrics:
    beams, estimated = estimates.bursts.beams, estimates.channel
    on_subcarriers = isinstance(truth, OfdmTruth) and estimates.response is not None
    if isinstance(truth, OfdmTruth) and system.ofdm and estimates.response is not None:
        estimated = np.ascontiguousarray(estimates.response.swapaxes(2, 3))
        actual = np.ascontiguousarray(truth.response(beams.weights, system.ofdm).swapaxes(2, 3))
    else:
        actual = truth.behind(beams.weights, system.taps)
    own = (beams.groups[:, None] == beams.beam_group) & (beams.groups[:, None] >= 0)
    served = own.any(axis=1, keepdims=True)
    energy = _energy(actual)
    # A user without columns counts on all of them, with an estimate of zero.
    error = np.where(served, _energy(estimated - actual), energy)
    counted = (own | ~served) & scored[:, None]

    gram = beams.weights.conj().T @ beams.weights
    if on_subcarriers:
        sounded = np.flatnonzero(actual.any(axis=(0, 1, 3)))
        some = actual[:, :, sounded[:: max(len(sounded) // _RATE_SUBCARRIERS, 1)] if len(sounded) else [0]]
        white = np.fft.ifft(some @ rate.orthonormalizer(beams.weights).conj(), axis=2)
    elif np.abs(gram - np.eye(len(gram))).max() < 1e-9:
        white = actual
    else:
        white = truth.behind(beams.weights @ rate.orthonormalizer(beams.weights), system.taps)
    others = (truth.groups >= 0) & ~scored
    bits = rate.sum_rate(white, truth.noise_power)
    if others.any():
        # What the group adds to the others is its rate with them as interference.
        bits -= rate.sum_rate(white[:, others], truth.noise_power)
    return {"nmse_db": (error[counted].sum(), energy[counted].sum()), "sum_rate": (bits, 1)}


def _energy(channel: np.ndarray) -> np.ndarray:
    """(burst, user, tap, chain) to (user, chain)."""
    parts = channel.view(np.float32)
    squares = np.einsum("bklc,bklc->klc", parts, parts).sum(axis=1, dtype=np.float64)
    return squares[:, ::2] + squares[:, 1::2]


def _payload(labels: np.ndarray, symbols: np.ndarray, name: str) -> Metrics:
    wrong = np.bitwise_count(modulation.decide(symbols, name) ^ labels).sum()
    error = np.abs(symbols - modulation.constellation(name)[labels]) ** 2
    return {
        "ber": (wrong, labels.size * modulation.bits_per_symbol(name)),
        "evm_db": (error.sum(dtype=np.float64), labels.size),
    }
