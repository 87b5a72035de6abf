"""The beams for the sum rate, the steady groups, and the joint Wiener filter."""

import numpy as np
import pytest

from scattermap.blocks.dsp.array import toeplitz
from scattermap.blocks.dsp.array.steering import steering
from scattermap.blocks.dsp.link import rate_beams
from scattermap.blocks.dsp.link.joint_mmse import joint_mmse
from scattermap.blocks.dsp.link.steady_groups import regroup


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def test_a_weak_user_gets_the_beam_that_a_strong_one_does_not_need():
    covariances = np.array([np.diag([1000.0, 900, 0, 0]), np.diag([0, 0, 50.0, 0])], complex)
    held = np.sum(np.abs(rate_beams.best_subspace(covariances, 2)) ** 2, axis=1)
    np.testing.assert_allclose(held, [1, 0, 1, 0], atol=0.01)


def test_the_beams_beat_the_leading_eigenvectors_on_drawn_channels():
    rng = np.random.default_rng(0)
    factors = gaussian(rng, 4, 16, 3) * np.array([30, 10, 3, 1])[:, None, None]
    covariances = factors @ factors.conj().swapaxes(1, 2)
    channels = np.einsum("knr,bkr->bnk", factors, gaussian(rng, 500, 4, 3))

    def rate(beams):
        seen = beams.conj().T @ channels
        return np.linalg.slogdet(np.eye(4) + seen @ seen.conj().swapaxes(1, 2))[1].mean()

    leading = np.linalg.eigh(covariances.sum(axis=0))[1][:, -4:]
    assert rate(rate_beams.best_subspace(covariances, 4)) > 1.03 * rate(leading)


def test_the_candidates_hold_weak_users_and_factors():
    strong, weak, extra = steering(np.linspace(-40, 0, 80), 64), steering(20.4, 64), steering(40.0, 64)
    lags = np.array([1e6 * strong.sum(axis=0), 10 * weak, 0 * weak]) / 8
    basis = rate_beams.candidates(lags, [np.zeros((64, 0))] * 2 + [5 * extra[:, None]], 28)
    assert min(np.linalg.norm(each.conj() @ basis) for each in (weak, extra)) > 0.99
    assert np.trace(toeplitz.project(lags[:1], basis)[0]).real > 0.99 * 80e6


def test_pencils_undo_a_mix_of_beams():
    beams = steering(np.array([-30.0, 5.0, 35.0]), 64).T
    found = rate_beams.pencils(np.linalg.qr(beams @ gaussian(np.random.default_rng(1), 3, 3))[0])
    np.testing.assert_allclose(np.abs(np.sum(found.conj() * beams, axis=0)), 1, atol=0.01)


def test_an_overlap_that_hovers_at_the_threshold_changes_no_group():
    found = np.ones(2, bool)
    for first, expected in ((0.35, [0, 0]), (0.25, [0, 1])):
        groups = np.full(2, -1)
        for overlap in (first, 0.2, 0.4, 0.2, 0.4):
            groups = regroup(np.array([[1, 0], [overlap**2, 1 - overlap**2]]), found, groups, 0.3, 8)
            assert groups.tolist() == expected
        assert regroup(np.eye(2), found, groups, 0.3, 8).tolist() == [0, 1]
        assert regroup(np.ones((2, 2)), found, groups, 0.3, 8).tolist() == [0, 0]


def test_groups_keep_their_numbers_and_never_outnumber_the_limit():
    left = regroup(np.eye(3), np.array([False, True, True]), np.arange(3), 0.3, 8)
    assert left.tolist() == [-1, 1, 2]
    assert regroup(np.eye(3), np.ones(3, bool), left, 0.3, 8).tolist() == [0, 1, 2]
    assert len(set(regroup(np.eye(5), np.ones(5, bool), np.full(5, -1), 0.3, 2))) == 2


@pytest.mark.parametrize(("paths", "length"), [(2, 9), (30, 5), (7, 1)])
def test_joint_mmse_is_the_wiener_filter(paths, length):
    rng = np.random.default_rng(paths)
    training, factors, root = gaussian(rng, paths, length), gaussian(rng, paths, 3, 2), gaussian(rng, 3, 3)
    covariances, noise = factors @ factors.conj().swapaxes(1, 2), root @ root.conj().T
    bursts = gaussian(rng, 4, 3, length)
    mixing = np.hstack([np.kron(np.eye(3), each[:, None]) for each in training])
    prior = np.einsum("pq,pij->piqj", np.eye(paths), covariances).reshape(3 * paths, -1)
    received = mixing @ prior @ mixing.conj().T + np.kron(noise, np.eye(length))
    expected = prior @ mixing.conj().T @ np.linalg.solve(received, bursts.reshape(4, -1).T)
    estimates = joint_mmse(training, covariances, noise)(bursts)
    np.testing.assert_allclose(estimates.reshape(4, -1), expected.T, atol=1e-6)
