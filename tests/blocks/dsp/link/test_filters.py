import numpy as np
import pytest

from scattermap.blocks.dsp.link.filters import mmse


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


@pytest.mark.parametrize(("paths", "length"), [(2, 9), (30, 5), (7, 1)])
def test_both_forms_are_the_wiener_filter(paths, length):
    rng = np.random.default_rng(paths)
    training, factors, root = gaussian(rng, paths, length), gaussian(rng, paths, 3, 2), gaussian(rng, 3, 3)
    covariances, noise = factors @ factors.conj().swapaxes(1, 2), root @ root.conj().T
    bursts = gaussian(rng, 4, 3, length)
    mixing = np.hstack([np.kron(np.eye(3), each[:, None]) for each in training])
    prior = np.einsum("pq,pij->piqj", np.eye(paths), covariances).reshape(3 * paths, -1)
    received = mixing @ prior @ mixing.conj().T + np.kron(noise, np.eye(length))
    expected = prior @ mixing.conj().T @ np.linalg.solve(received, bursts.reshape(4, -1).T)
    estimates = mmse(training, covariances, noise)(bursts)
    np.testing.assert_allclose(estimates.reshape(4, -1), expected.T, atol=1e-6)
