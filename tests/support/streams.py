"""Streams made from first principles, apart from the stream emulator."""

from typing import NamedTuple

import numpy as np

from scattermap.blocks import Samples, System

SMALL = {"antennas": 16, "chains": 4, "users": 3, "taps": 8, "burst_length": 32, "angles": 60}
PATHS = [(0, 0, -20.0), (0, 5, 10.0), (1, 2, 30.0), (2, 7, -18.0)]
"""(user, tap, angle)."""


def textbook_pulse(t, rolloff=0.35):
    t = t + 1e-7
    top = np.sin(np.pi * t * (1 - rolloff)) + 4 * rolloff * t * np.cos(np.pi * t * (1 + rolloff))
    return top / (np.pi * t * (1 - (4 * rolloff * t) ** 2))


class Stream(NamedTuple):
    system: System
    samples: np.ndarray
    positions: np.ndarray
    """Of each burst's first sample after the precursors."""
    bursts: np.ndarray
    """(burst, antenna, time) without noise, with the carrier phase of their middle."""


def make_stream(starts, snr_db=20, oversampling=1, offset=0.0, paths=PATHS, seed=0, sent=None, **sizes):
    """Bursts at `starts`, in chips, each with fading of its own. A path's SNR is over the whole array."""
    system, rng = System(**SMALL | sizes), np.random.default_rng(seed)
    length = system.taps - 1 + system.burst_length
    sent = system.chips[:, :length] if sent is None else sent
    times = np.arange(int((starts[-1] + length + 40) * oversampling)) / oversampling
    samples, bursts = np.zeros((len(times), system.antennas), complex), []
    for start in starts:
        chips = np.zeros((length + system.taps, system.antennas), complex)
        for user, tap, angle in paths:
            gains = rng.normal(size=(4, 2)) @ [1, 1j] * np.sqrt(10 ** (snr_db / 10) / 8)
            rays = system.steering(angle + np.linspace(-4, 4, 4))
            chips[tap : tap + length] += np.outer(sent[user], gains @ rays)
        near = np.abs(times - start - length / 2) < length + 20
        lags = times[near, None] - start - np.arange(len(chips))
        samples[near] += (textbook_pulse(lags) if oversampling > 1 else lags == 0) @ chips
        middle = start + (system.taps - 1 + length - 1) / 2
        bursts.append(chips[system.taps - 1 : length].T * np.exp(2j * np.pi * offset * middle))
    samples *= np.exp(2j * np.pi * offset * times)[:, None]
    samples += rng.normal(size=(*samples.shape, 2)) @ [1, 1j] * np.sqrt(oversampling / 2)
    positions = (np.asarray(starts) + system.taps - 1) * oversampling
    return Stream(system, samples.astype(np.complex64), positions, np.array(bursts))


def chunked(samples, size, first=0):
    return [
        Samples(sample_index=first + at, samples=samples[at : at + size])
        for at in range(0, len(samples), size)
    ]


def drive(block, frames):
    """Everything that a block gives for `frames`, to its finish."""
    block.start()
    results = [*map(block.process, frames), block.finish()]
    return [each for out in results if out for each in (out if isinstance(out, list) else [out])]


def error_db(found, wanted):
    return 10 * np.log10(np.sum(np.abs(found - wanted) ** 2) / np.sum(np.abs(wanted) ** 2))
