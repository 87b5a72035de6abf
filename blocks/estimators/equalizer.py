"""The data receiver."""

import numpy as np

from scattermap.blocks.core.block import Block, Outputs
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.frames import ChannelEstimates, FastBursts
from scattermap.blocks.core.frames.symbols import Symbols
from scattermap.blocks.dsp.link import equalization
from scattermap.blocks.dsp.link.rate import orthonormalizer


class Equalizer(Block):
    """Separates the users and undoes the multipath: single-carrier, frequency-domain MMSE on all chains.

    Besides the noise it allows for the estimates' own error, and for whatever they leave unexplained in
    the training: a missed user or path, or leakage onto columns that the estimator skips.
    """

    inputs = {"estimates": ChannelEstimates}
    outputs = {"symbols": Symbols}
    stateless = True

    def check(self) -> None:
        if not self.system.payload:
            raise InputError("there is nothing to equalize: set system.payload, to 256 say")

    def warm_up(self) -> None:
        equalization.equalize(np.ones((1, 2, 2)), np.ones((1, 2, 1, 2)))

    def process(self, frame: ChannelEstimates) -> Outputs:
        bursts, beams, length = frame.bursts, frame.bursts.beams, self.system.fast_length
        if bursts.samples.shape[2] != self.system.fast_samples:
            raise InputError(
                f"fast bursts have {bursts.samples.shape[2]} samples, not {self.system.fast_samples}"
            )
        whitening = self._whitening(bursts, beams.noise_power)
        if len(bursts.samples):
            training = self.system.training(length).reshape(-1, length).astype(np.complex64)
            by_chain = frame.channel.reshape(len(frame.channel), len(training), -1).swapaxes(1, 2)
            residual = bursts.samples[..., :length] - by_chain @ training
            disturbance = equalization.interference(whitening @ residual)
            disturbance += equalization.estimation_error(
                whitening @ beams.path_covariance @ whitening.conj().T, length
            )
            powers, axes = np.linalg.eigh(disturbance)
            whitening = (axes / np.sqrt(np.maximum(powers, 1))).conj().T @ whitening
        return self._symbols(bursts, frame.channel, whitening)

    @staticmethod
    def _whitening(bursts: FastBursts, noise_power: float) -> np.ndarray:
        """(rank, chain) makes the chains' noise white and of unit power."""
        # Single precision leaves a floor under a noiseless input.
        floor = 1e-14 * float(np.abs(bursts.samples).max(initial=0)) ** 2
        return orthonormalizer(bursts.beams.weights).conj().T / np.sqrt(max(noise_power, floor) or 1)

    def _symbols(self, bursts: FastBursts, channel: np.ndarray, whitening: np.ndarray) -> Symbols:
        payload = whitening @ bursts.samples[..., -self.system.payload :]
        symbols, sinr = equalization.equalize(payload, channel @ whitening.T)
        return Symbols(**bursts.stamp, symbols=symbols, sinr=sinr)
