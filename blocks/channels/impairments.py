"""What a real front end, and the other users of its band, add to a stream.

A receiver whose I and Q differ a little gives y + β conj(y); |β|² is its image's level. A free-running
oscillator's phase is a random walk (Demir, Mehrotra and Roychowdhury, IEEE Trans. Circuits Syst. I, 2000).
"""

import numpy as np

from scattermap.blocks.channels.fading import complex_normal, phasors
from scattermap.blocks.core.settings import Settings, param
from scattermap.blocks.core.system import System


class ImpairmentSettings(Settings):
    dc_db: float | None = param(None, "DC on each channel, over the noise", unit="dB", ge=-100, le=100)
    tone_db: float | None = param(None, "A steady tone, over one user", unit="dB", ge=-100, le=100)
    tone_frequency: float = param(0.137, "The tone's frequency", unit="cycles/chip", ge=-32, le=32)
    tone_angle_deg: float = param(-12.0, "Where the tone comes from", unit="deg", ge=-180, le=180)
    packets_db: float | None = param(
        None, "Another network's packets, over one user", unit="dB", ge=-100, le=100
    )
    packet_chips: int = param(300, "The length of those packets", unit="chips", ge=1, le=10**6)
    packet_share: float = param(0.2, "The share of the time that they take", gt=0, le=1)
    packet_angle_deg: float = param(40.0, "Where they come from", unit="deg", ge=-180, le=180)
    image_db: float | None = param(None, "Each channel's IQ image, over its signal", unit="dB", ge=-100, le=0)
    phase_noise_deg: float = param(
        0.0, "How far the receiver's oscillator wanders in one chip (RMS)", unit="deg", ge=0, le=30
    )
    clip_db: float | None = param(
        None, "I and Q are limited to this, over their RMS in a burst", unit="dB", ge=-20, le=60
    )


class Impairments:
    """For a stream of `rate` samples a chip. `user_power` is one user's, over the whole array."""

    def __init__(self, system: System, settings: ImpairmentSettings, rate: float, user_power: float) -> None:
        self._system, self._settings, self._rate, self._user_power = system, settings, rate, user_power
        rng = np.random.default_rng([system.seed, 1])
        self._dc_phases, self._image_phases = phasors(rng.random((2, system.antennas)))

    @property
    def power(self) -> float:
        """Of the tone and a packet together, at one antenna."""
        levels = (self._settings.tone_db, self._settings.packets_db)
        total = sum(10 ** (level / 10) for level in levels if level is not None)
        return total * self._user_power / self._system.antennas

    def _arriving(self, waveform: np.ndarray, level_db: float, angle_deg: float) -> np.ndarray:
        amplitude = np.sqrt(self._user_power * 10 ** (level_db / 10))
        return np.outer(waveform, amplitude * self._system.steering(angle_deg)).astype(np.complex64)

    def on_air(self, samples: np.ndarray, times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`samples` (time, antenna), taken at `times` in chips, with the tone and the packets."""
        settings = self._settings
        if settings.tone_db is not None:
            tone = phasors(settings.tone_frequency * times)
            samples = samples + self._arriving(tone, settings.tone_db, settings.tone_angle_deg)
        if settings.packets_db is not None:
            # One packet lies anywhere in each interval, at a place that depends on the interval alone.
            interval = settings.packet_chips / settings.packet_share
            numbers, each = np.unique((times // interval).astype(np.int64), return_inverse=True)
            places = np.array([np.random.default_rng([self._system.seed, 2, n]).random() for n in numbers])
            since = times % interval - places[each] * (interval - settings.packet_chips)
            packets = complex_normal(rng, times.shape) * ((since >= 0) & (since < settings.packet_chips))
            samples = samples + self._arriving(packets, settings.packets_db, settings.packet_angle_deg)
        return samples

    def wander(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(time,) how far the oscillator's phase moves from its start, in cycles."""
        if not self._settings.phase_noise_deg:
            return np.zeros(count)
        return np.cumsum(rng.normal(0, self._settings.phase_noise_deg / 360 / np.sqrt(self._rate), count))

    def received(self, samples: np.ndarray, noise_power: float, burst_power: float) -> np.ndarray:
        """`samples` behind each channel's mixer and amplifier. The powers are those of one antenna."""
        settings = self._settings
        if settings.image_db is not None:
            samples = samples + 10 ** (settings.image_db / 20) * self._image_phases * samples.conj()
        if settings.dc_db is not None:
            samples = samples + np.sqrt(noise_power * 10 ** (settings.dc_db / 10)) * self._dc_phases
        samples = samples.astype(np.complex64, copy=False)
        if settings.clip_db is not None:
            limit = float(np.sqrt(burst_power / 2 * 10 ** (settings.clip_db / 10)))
            samples = np.clip(samples.view(np.float32), -limit, limit).view(np.complex64)
        return samples
