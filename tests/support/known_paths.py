"""Bursts with known paths, made apart from the emulator, and the table that `path_finder` gives for them."""

import numpy as np

from scattermap.blocks import Bursts, SparsityMap, System
from scattermap.blocks.detectors.path_finder import PathFinder
from scattermap.blocks.frontend.combiner import Combiner

ROLLOFF = 0.35


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def bench(**changes):
    sizes = {"antennas": 8, "users": 4, "taps": 16, "burst_length": 63, "fast_length": 63, "pilots": "qpsk"}
    if "array" in changes:
        del sizes["antennas"]
    return System(**sizes | {"chains": 5 if changes.get("array") == "circle:5" else 8} | changes)


def room(rng, users=3, span_deg=48):
    """(user, azimuth, delay, dB) of a direct path and an echo for each user."""
    paths = []
    for user in range(users):
        (direct, echo), delay = rng.uniform(-span_deg, span_deg, 2), rng.uniform(1, 4)
        paths += [(user, direct, delay, 25), (user, echo, delay + rng.uniform(1.5, 6), rng.uniform(17, 21))]
    return paths


def plane_wave(system, azimuth_deg, elevation_deg=0):
    azimuth, elevation = np.deg2rad([azimuth_deg, elevation_deg])
    towards = [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
    return np.exp(2j * np.pi * system.aperture.positions @ towards) / system.antennas**0.5


def waveform(system, user, delay):
    chips = system.chips[user]
    apart = np.arange(system.burst_length)[:, None] + system.taps - 1 - np.arange(len(chips)) - delay + 1e-9
    return np.sinc(apart) * np.cos(np.pi * ROLLOFF * apart) / (1 - (2 * ROLLOFF * apart) ** 2) @ chips


def received(rng, system, paths, bursts=25, fading=False):
    """The samples (burst, antenna, time) at noise power 1, and each path's energy in all of them."""
    samples, energies = gaussian(rng, bursts, system.antennas, system.burst_length), []
    for user, azimuth, delay, level_db, *elevation in paths:
        gains = gaussian(rng, bursts) if fading else np.full(bursts, np.exp(2j * np.pi * rng.random()))
        signal = np.outer(plane_wave(system, azimuth, *elevation), waveform(system, user, delay))
        signal = 10 ** (level_db / 20) * gains[:, None, None] * signal
        samples += signal
        energies.append(np.sum(np.abs(signal) ** 2))
    return samples, energies


def table_of(system, samples, users, **params):
    """The last table, behind a detector that marks every cell of `users`."""
    combiner, finder = Combiner(system), PathFinder(system, every=0, **params)
    combiner.connected = {"antennas"}
    combiner.start()
    finder.start()
    mask = np.zeros((system.users, system.angles, system.taps), bool)
    mask[list(users)] = True
    for sweep, first in enumerate(range(0, len(samples), 5)):
        for frame in combiner.process(
            Bursts(sweep=sweep, samples=samples[first : first + 5], rolloff=ROLLOFF)
        ):
            finder.process(frame)
        finder.process(SparsityMap(sweep=sweep, power=np.zeros(mask.shape), mask=mask, noise_power=1.0))
    (table,) = finder.finish()
    return table
