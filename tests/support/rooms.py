"""Recordings of a bench, made from first principles: each user's bursts are built in continuous time."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from streams import textbook_pulse

from scattermap.blocks import System

LENGTH, PERIOD, FIRST = 63, 128, 40.3
STEPS = 4096
PULSES = textbook_pulse(np.arange(STEPS)[:, None] / STEPS + 16 - np.arange(33))


class Room(NamedTuple):
    system: System
    samples: np.ndarray
    paths: list
    """For each user who sends: (delay, angle, gain at one antenna) of the direct path and of the echo."""
    starts: np.ndarray
    offsets: np.ndarray
    ppm: np.ndarray

    @property
    def first_paths(self):
        """When each user's first burst arrives, in chips."""
        return FIRST + self.starts + [paths[0][0] for paths in self.paths]


def line(angle_deg, antennas=8):
    return np.exp(1j * np.pi * np.arange(antennas) * np.sin(np.radians(angle_deg)))


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def draw_paths(rng, amplitude):
    direct, delay = rng.uniform(-38, 38), rng.uniform(0, 2)
    while abs((echo := rng.uniform(-38, 38)) - direct) < 15:
        pass
    gains = amplitude * np.exp(2j * np.pi * rng.random(2)) * [1, 10 ** rng.uniform(-0.4, -0.2)]
    return [(delay, direct, gains[0]), (delay + rng.uniform(1.8, 6), echo, gains[1])]


def make_room(
    seed,
    free=(),
    starts=None,
    levels_db=(0, 0, 0),
    tone_db=None,
    packets_db=None,
    dc_db=None,
    image_db=None,
    phase_noise=0.0,
    clip=None,
    data=0,
    extra_echo=None,
    bursts=40,
    snr_db=25,
    antennas=8,
    response=line,
    pilots=None,
    oversampling=2,
):
    """Still users with a direct path and an echo, and one more pilot that nobody sends.

    `free` names what the users do not share: "starts", "offsets", "ppm". The noise in a chip is 1.
    `phase_noise` is in radians for each root chip, and `clip` the share of I and Q values that clip.
    `extra_echo` is (user, chips after the direct path, angle, level in dB).
    """
    rng, users = np.random.default_rng(seed), len(levels_db)
    pilots = rng.choice([-1.0, 1.0], (users + 1, LENGTH)) if pilots is None else pilots
    drawn = rng.uniform(0, PERIOD, users) * ("starts" in free)
    starts = drawn if starts is None else np.array(starts, float)
    offsets = rng.uniform(-0.05, 0.05, users) * ("offsets" in free)
    ppm = rng.uniform(-20, 20, users) * ("ppm" in free)
    unit = np.sqrt(10 ** (snr_db / 10) / antennas)
    paths = [draw_paths(rng, unit * 10 ** (level / 20)) for level in levels_db]
    if extra_echo:
        user, late, angle, level = extra_echo
        paths[user].append((paths[user][0][0] + late, angle, unit * 10 ** (level / 20)))
    times = np.arange(int((bursts + 2) * PERIOD * oversampling)) / oversampling
    samples = np.zeros((len(times), antennas), complex)
    for user in range(users):
        chips = np.zeros((bursts + 5, PERIOD), complex)
        chips[2:-3, : pilots.shape[1]] = pilots[user]
        chips[2:-3, pilots.shape[1] :][:, :data] = np.exp(0.5j * np.pi * rng.integers(4, size=(bursts, data)))
        for delay, angle, gain in paths[user]:
            own = (times - FIRST - starts[user] - delay) * (1 + 1e-6 * ppm[user]) + 2 * PERIOD
            whole, steps = np.divmod(np.round(own * STEPS).astype(int), STEPS)
            windows = sliding_window_view(chips.ravel(), PULSES.shape[1])
            waveform = np.einsum("tc,tc->t", windows[whole - 16], PULSES[steps])
            waveform *= gain * np.exp(2j * np.pi * offsets[user] * times)
            samples += np.outer(waveform, response(angle, antennas))
    if tone_db is not None:
        tone = unit * 10 ** (tone_db / 20) * np.exp(2j * np.pi * rng.uniform(-0.4, 0.4) * times)
        samples += np.outer(tone, response(rng.uniform(-40, 40), antennas))
    if packets_db is not None:
        on = (times + rng.uniform(0, 850)) % rng.uniform(700, 1000) < 300
        packets = unit * 10 ** (packets_db / 20) * noise(rng, len(times)) * on
        samples += np.outer(packets, response(rng.uniform(-40, 40), antennas))
    samples *= np.exp(1j * np.cumsum(rng.normal(0, phase_noise / np.sqrt(oversampling), len(times))))[:, None]
    samples += np.sqrt(oversampling) * noise(np.random.default_rng([seed, 1]), *samples.shape)
    if image_db is not None:
        samples += 10 ** (image_db / 20) * np.exp(2j * np.pi * rng.random(antennas)) * samples.conj()
    if dc_db is not None:
        samples += 10 ** (dc_db / 20) * np.exp(2j * np.pi * rng.random(antennas))
    if clip:
        limit = np.quantile(np.abs(samples.view(float)), 1 - clip)
        samples = np.clip(samples.view(float), -limit, limit).view(complex)
    system = System(antennas=antennas, chains=min(antennas, 8), users=len(pilots), pilots=pilots)
    return Room(system, samples.astype(np.complex64), paths, starts, offsets, ppm)


FREE = ("starts", "offsets", "ppm")
EVERYTHING = {"free": FREE, "levels_db": (25, 0, 0), "tone_db": 20, "packets_db": 15, "dc_db": 10}
