import numpy as np

from scattermap.blocks import Block, ChannelEstimates, FastBursts, InputError
from scattermap.blocks.dsp.link.smoothing import separating_run, smooth
from scattermap.blocks.dsp.sounding.ofdm import OfdmSounding


class SmoothingEstimator(Block):
    """Baseline for OFDM: least squares on the pilots, then smoothing, as in OpenAirInterface's base station.

    It treats each chain alone, and uses no covariance. With `system.delay_margin` at its default, the noise
    outside the delay window is already gone, which flatters it.
    """

    inputs = {"fast": FastBursts}
    outputs = {"estimates": ChannelEstimates}
    stateless = True

    def check(self) -> None:
        if self.system.sounding.is_chips:
            raise InputError(
                "it smooths over subcarriers, and the sounding is pilots of chips; use joint_estimator"
            )

    def process(self, frame: FastBursts) -> ChannelEstimates:
        ofdm = self.system.ofdm
        assert ofdm is not None
        count, chains, _ = frame.samples.shape
        response = np.zeros((count, ofdm.users, chains, ofdm.subcarriers), np.complex64)
        channel = np.zeros((count, ofdm.users, ofdm.taps, chains), np.complex64)
        for tones in ofdm.tones:
            run = 1 if tones.shifts is None else separating_run(tones.shifts)
            for user in tones.users.tolist():
                band = np.arange(*ofdm.bands[user])
                response[:, user, :, band[0] : band[-1] + 1] = smooth(
                    *ofdm.least_squares(user, frame.samples), run, band
                )
                channel[:, user] = _taps(ofdm, user, response[:, user]).swapaxes(1, 2)
        return ChannelEstimates(**frame.stamp, channel=channel, response=response, bursts=frame)


def _taps(ofdm: OfdmSounding, user: int, response: np.ndarray) -> np.ndarray:
    """(..., tap) the inverse transform of `response` (..., subcarrier)."""
    return response @ (ofdm.response(user, np.arange(ofdm.taps)).conj().T / ofdm.subcarriers)
