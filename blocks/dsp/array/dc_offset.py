"""Each antenna's DC offset in bursts of known pilots.

A plain mean would take some of the signal too, since pilots have a mean of their own. So the mean burst of
antenna n is modelled as y_n = d_n 1 + sum_i h_in x_i + noise, over the waveforms x_i of every user and tap.
The power g_i of each waveform is learnt from all antennas by sparse Bayesian learning (Wipf and Rao, IEEE
Trans. Signal Processing 55(7), 2007), and with R = sum_i g_i x_i x_i^H + s I the offset is the generalised
least-squares estimate d_n = 1^H R^-1 y_n / (1^H R^-1 1), whose variance is 1 / (1^H R^-1 1).
"""

import numpy as np

# With four paths at 30 dB, the error is the same after 20 rounds as after 150.
_ROUNDS = 25
# Bursts count for less only if they are this much louder than the quietest tenth, which fading seldom makes.
_LOUD = 4.0
# A waveform with this share of its energy in its mean cannot be told from an offset.
_CONSTANT = 0.9
# With no offset, |d|^2 over its variance is at worst exponential (all antennas alike), and passes this once
# in e^14, a million, recordings.
_SIGNIFICANT = 14.0
# Single-precision samples hold nothing below this share of their power.
_FLOOR = 1e-12


def dc_offsets(bursts: np.ndarray, training: np.ndarray) -> np.ndarray:
    """(antenna,) in `bursts` (burst, antenna, time) that carry `training` (waveform, time); 0 if unproven."""
    _, antennas, length = bursts.shape
    powers = np.mean(np.abs(bursts.astype(complex)) ** 2, axis=(1, 2))
    if length < 2 or not powers.any():
        return np.zeros(antennas, complex)
    # Loud bursts, such as a calibration source's or another network's, count for less.
    weights = (powers > 0) / np.maximum(powers, _LOUD * np.quantile(powers[powers > 0], 0.1))
    mean = np.tensordot(weights / weights.sum(), bursts, 1)
    scatter = mean.T @ mean.conj() / antennas
    level = scatter.trace().real / length
    waveforms = training[np.any(training, axis=1)].T
    waveforms = waveforms / np.linalg.norm(waveforms, axis=0)
    ones = np.ones(length)
    if not level or np.max(np.abs(ones @ waveforms) ** 2, initial=0) > _CONSTANT * length:
        return np.zeros(antennas, complex)
    inverse = np.linalg.inv(_signal_covariance(scatter / level, waveforms) * level)
    information = (ones @ inverse @ ones).real
    offsets: np.ndarray = mean @ (ones @ inverse) / information
    return offsets * (np.mean(np.abs(offsets) ** 2) * information > _SIGNIFICANT)


def _signal_covariance(scatter: np.ndarray, waveforms: np.ndarray) -> np.ndarray:
    """R, fitted beside a constant waveform to `scatter`, the mean of y_n y_n^H."""
    length, count = waveforms.shape
    atoms = np.column_stack([waveforms, np.full(length, length**-0.5)])
    powers, noise = np.full(count + 1, length / (count + 1)), 1.0
    for _ in range(_ROUNDS):
        inverse = np.linalg.inv((atoms * powers) @ atoms.conj().T + noise * np.eye(length))
        whitened = inverse @ atoms
        seen = np.sum(whitened.conj() * (scatter @ whitened), axis=0).real
        powers *= np.sqrt(np.maximum(seen, 0) / np.sum(atoms.conj() * whitened, axis=0).real)
        noise = max(noise * np.sqrt(abs((inverse @ scatter @ inverse).trace() / inverse.trace())), _FLOOR)
    covariance: np.ndarray = (waveforms * powers[:-1]) @ waveforms.conj().T + noise * np.eye(length)
    return covariance
