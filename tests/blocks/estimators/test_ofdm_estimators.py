"""The estimators on subcarriers, against closed forms."""

import numpy as np
import pytest
from ofdm import noise, srs_config, srs_resource

from scattermap.blocks import Beams, Covariances, FastBursts, System
from scattermap.blocks.core.frames.ray_link import RayBeams
from scattermap.blocks.dsp.link.smoothing import separating_run, smooth
from scattermap.blocks.dsp.rays.grid import delay_of
from scattermap.blocks.estimators.joint_estimator import JointEstimator
from scattermap.blocks.estimators.smoothing_estimator import SmoothingEstimator

BURSTS, SUBCARRIERS = 150, 288


def nmse(kind, delays, **settings):
    """Of `response`, for two ports on one comb and one on another, each with unit-power paths at `delays`."""
    srs = srs_config(srs_resource(ports=2), srs_resource(offset=1))
    system, rng = System(antennas=2, chains=2, srs=srs, **settings), np.random.default_rng(0)
    phases = np.exp(-2j * np.pi * np.outer(delays, np.arange(SUBCARRIERS)) / SUBCARRIERS)
    response = noise(rng, BURSTS, 3, 2, len(delays)) @ phases
    sent = system.ofdm.config.grid(0)
    grids = np.einsum("bkaf,ksf->basf", response, sent) + noise(rng, BURSTS, 2, 1, SUBCARRIERS)
    samples = np.array([system.ofdm.from_grids({0: grid}, 0) for grid in grids])

    nobody = Covariances(
        index=np.zeros((0, 2)), lags=np.zeros((0, 2)), spectrum=np.zeros((0, 360)), noise_power=1.0
    )
    rows = [(user, delay_of(delay - system.ofdm.first_delay)) for user in range(3) for delay in delays]
    covariances = np.tile(np.eye(2), (len(rows), 1, 1))
    beams = RayBeams(
        **vars(Beams.of(nobody, system, np.eye(2))), delay_index=rows, delay_covariance=covariances
    )
    estimator = kind(system)
    estimator.start()
    estimates = estimator.process(FastBursts(samples=samples, beams=beams))
    return np.mean(np.abs(estimates.response - response) ** 2) / len(delays)


def test_the_joint_estimator_has_the_wiener_error_on_every_subcarrier():
    # Each path is seen on 144 pilots. 1,800 errors scatter by 2.4%.
    assert nmse(JointEstimator, [2.25, 9.5]) == pytest.approx(1 / (1 + 144), rel=0.1)


def test_smoothing_a_flat_channel_leaves_its_share_of_the_noise():
    # On pilots and between them: (3/8 + 1/2) / 2 for one port, and (5/16 + 3/8) / 2 for each of two.
    expected = (7 / 16 + 2 * 11 / 32) / 3
    assert nmse(SmoothingEstimator, [0.0], delay_margin=1000) == pytest.approx(expected, rel=0.03)


def test_smoothing_follows_its_description():
    values = np.array([4.0, 8, 0, 12])
    np.testing.assert_allclose(
        smooth(np.arange(1, 9, 2), values, 1, np.arange(9)), [4, 5, 6, 5, 4, 5, 6, 9, 12]
    )
    np.testing.assert_allclose(smooth(np.arange(4), np.array([1.0, 3, 5, 7]), 2, np.arange(4)), [2, 3, 5, 6])
    assert [separating_run(np.array(each) / 8) for each in ([3], [1, 5], [0, 2, 4, 6], [0, 1])] == [
        1,
        2,
        4,
        8,
    ]
