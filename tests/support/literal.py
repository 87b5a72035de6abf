"""The paper's formulas written as printed, in float64, to test the fast forms against."""

import numpy as np


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def steering(angle_deg, antennas):
    return np.exp(1j * np.pi * np.arange(antennas) * np.sin(np.radians(angle_deg))) / np.sqrt(antennas)


def pilot(chips, taps, tap, length):
    """x_l, with its conjugate."""
    return np.array([chips[taps - 1 + n - tap] for n in range(length)]).conj()


def leading(start_deg, stop_deg, antennas, count, behind=None):
    nodes, weights = np.polynomial.legendre.leggauss(64)
    integral = 0
    for node, weight in zip(nodes, weights, strict=True):
        u = steering(start_deg + (stop_deg - start_deg) * (node + 1) / 2, antennas)
        u = u if behind is None else behind.conj().T @ u
        integral = integral + weight * np.outer(u, u.conj())
    return np.linalg.eigh(integral)[1][:, ::-1][:, :count]


def alpha(bursts, u, x, adaptive):
    energy = np.vdot(x, x).real
    psi = bursts @ (np.eye(len(x)) - np.outer(x, x.conj()) / energy) @ bursts.conj().T
    inverse = np.linalg.inv(psi) if adaptive else np.eye(len(u))
    return (u.conj() @ inverse @ bursts @ x) / (u.conj() @ inverse @ u) / energy


def cfar(power, false_alarm, guard):
    _, angles, taps = power.shape
    mask = np.zeros(power.shape, bool)
    for k, i, tap in np.ndindex(power.shape):
        threshold = 0
        for others in (
            [power[k, i, other] for other in range(taps) if other != tap],
            [power[k, other, tap] for other in range(angles) if abs(other - i) > guard],
        ):
            if others:
                threshold = max(threshold, (false_alarm ** (-1 / len(others)) - 1) * sum(others))
        mask[k, i, tap] = power[k, i, tap] > threshold
    return mask


def receive(system, paths, bursts, rng, noise=1.0, length=None):
    """Bursts and channels (burst, user, tap, antenna) for paths given as (user, tap, angle, power)."""
    length = length or system.burst_length
    channel = np.zeros((bursts, system.users, system.taps, system.antennas), complex)
    samples = np.sqrt(noise) * gaussian(rng, bursts, system.antennas, length)
    for user, tap, angle, power in paths:
        rays = np.array([steering(angle + offset, system.antennas) for offset in np.linspace(-1, 1, 9)])
        channel[:, user, tap] = np.sqrt(power / 9) * gaussian(rng, bursts, 9) @ rays
        samples += channel[:, user, tap, :, None] * pilot(system.chips[user], system.taps, tap, length).conj()
    return samples, channel
