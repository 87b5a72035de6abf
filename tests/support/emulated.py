"""Short ways to emulate a cell, and an informed receiver for it."""

import numpy as np
import tomli_w

from scattermap.blocks import Beams, FastBursts, System
from scattermap.blocks.estimators.joint_estimator import JointEstimator
from scattermap.blocks.sources.emulator import Emulator


def scenario(folder, *users, **keys):
    """Writes a scenario file. A user is a table, or just its list of paths."""
    path = folder / "scenario.toml"
    tables = [{"paths": user} if isinstance(user, list) else user for user in users]
    path.write_text(tomli_w.dumps({"users": tables, **keys}))
    return str(path)


def emulator(params=None, **sizes):
    return Emulator(System(**sizes), **(params or {}))


def taps(sweep):
    """(burst, user, tap, antenna) the channels of a sweep's fast bursts."""
    return sweep.truth().behind(np.eye(sweep.system.antennas), sweep.system.taps)


def snr(sweep):
    """(user,) as drawn."""
    return np.sum(np.abs(taps(sweep)) ** 2, axis=(2, 3)).mean(axis=0) / sweep.noise_power


def informed_estimates(sweep, weights=None):
    """Per-user MMSE on the true covariances, behind their leading eigenvectors unless `weights` are given."""
    system, covariances = sweep.system, sweep.statistics().covariances
    if weights is None:
        weights = np.linalg.eigh(covariances.dense().sum(axis=0))[1][:, -system.chains :]
    beams, fast = Beams.of(covariances, system, weights), sweep.fast_bursts()
    estimator = JointEstimator(system)
    estimator.start()
    return estimator.process(
        FastBursts(**fast.stamp, samples=beams.weights.conj().T @ fast.samples, beams=beams)
    )
