"""Plays a file of channel estimates on subcarriers.

Each snapshot is written as arrivals at evenly spaced delays over the window that the file's paths fill:
the gains g minimise |H - A g|^2, where A holds exp(-j 2 pi f delay). So it can be played on any sounding.
"""

from contextlib import ExitStack
from math import prod
from pathlib import Path

import numpy as np

from scattermap.blocks.channels.array_file import MAX_VALUES
from scattermap.blocks.channels.model import ChannelSettings, Slots
from scattermap.blocks.channels.taps import TapChannel
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.system import System
from scattermap.blocks.dsp.sounding.survey import SPARE_TAPS
from scattermap.blocks.io.ofdm.estimates import StoredEstimates
from scattermap.blocks.io.ofdm.opening import OfdmRecording
from scattermap.blocks.io.ofdm.options import OfdmFileOptions

# Delays closer than a tap let a short window hold a path between two taps. A tap apart, they leave its tails
# out.
_SPACING_TAPS = 0.75
_LEAST_SINGULAR_VALUE = 1e-3


class EstimatesChannel(TapChannel):
    """Bursts take snapshots as `TapChannel`'s take blocks. The file's own noise counts as channel."""

    def __init__(self, system: System, settings: ChannelSettings) -> None:
        notes: list[str] = []
        delays, gains, power, file_tap_s = _arrivals(settings, system.antennas, notes)
        tap_s = system.sounding.delay_unit_s
        file_tap_s = 1 / settings.bandwidth_hz if settings.bandwidth_hz else file_tap_s
        stretch = file_tap_s / tap_s if file_tap_s and tap_s else 1.0
        if stretch > 1.01:
            notes.append(
                f"{settings.channel}: holds only {1 / stretch:.0%} of the sounded band, and fades outside it"
            )
        self._delays = delays * stretch
        taps = np.arange(int(np.ceil(self._delays[0])), int(self._delays[-1]) + 1)
        if system.ofdm:
            taps = np.arange(system.taps)
        super().__init__(system, settings, np.sinc(taps[:, None] - self._delays).astype(np.float32) @ gains)
        self.warnings += notes
        # The taps are scaled to unit power by `gains`, and so must the arrivals be.
        scale = np.divide(
            self.amplitudes(power[: self.users]), self.gains, out=np.zeros(self.users), where=self.gains > 0
        )
        self._gains = gains[:, : self.users, :, : system.antennas] * scale.astype(np.float32)[:, None, None]

    def arrivals(
        self, rng: np.random.Generator, sweep: int, slots: Slots, users: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        chosen = self.chosen(sweep, slots)
        return [(self._delays, self._gains[chosen, user].swapaxes(0, 1)) for user in users]


def _arrivals(
    settings: ChannelSettings, antennas: int, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float | None]:
    """Delays in taps, gains (snapshot, user, arrival, antenna), each user's power, and a tap in seconds."""
    with ExitStack() as files:
        options = OfdmFileOptions.parse({"axes": settings.axes}, "source")
        recording = OfdmRecording(Path(settings.channel), options, {}, None, files, notes)
        stored, sounding = recording.stored, recording.sounding
        assert isinstance(stored, StoredEstimates)
        if prod(stored.shape) > MAX_VALUES:
            raise InputError(
                f"{stored.name}: holds {prod(stored.shape):,} values, past the limit of {MAX_VALUES:,}"
            )
        estimates = stored.read(sounding, 0, stored.shape[0])
    estimates /= np.abs(estimates).max()
    late = np.arange(0, sounding.taps - 1 + _SPACING_TAPS, _SPACING_TAPS)
    gains = np.empty((*stored.shape[:2], len(late), stored.shape[2]), np.complex64)
    power = np.empty(sounding.users)
    for user, tones in enumerate(sounding.tones):
        signals, own = (
            sounding.response(user, late)[:, tones.subcarriers],
            estimates[:, user][..., tones.subcarriers],
        )
        gains[:, user] = (own @ np.linalg.pinv(signals, _LEAST_SINGULAR_VALUE)).swapaxes(1, 2)
        power[user] = np.mean(np.sum(np.abs(own[:, :antennas]) ** 2, axis=1), dtype=float)
    # As with other files, the delays count from the first arrival, which the window begins a little before.
    return late - min(SPARE_TAPS, (sounding.taps - 1) // 2), gains, power, sounding.delay_unit_s
