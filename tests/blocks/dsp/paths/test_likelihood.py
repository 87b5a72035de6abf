"""The fit's shortcuts against the Gaussian likelihood, written out."""

import numpy as np
import pytest
from known_paths import gaussian

from scattermap.blocks import System
from scattermap.blocks.dsp.paths.likelihood import Fit
from scattermap.blocks.dsp.paths.model import RayModel, Rays, Sector
from scattermap.blocks.dsp.paths.views import Views


@pytest.mark.parametrize("array", ["panel:2x3", "panel:2x2x2"])
def test_the_slope_and_the_evidence_are_those_of_the_likelihood(array):
    system = System(array=array, chains=6, subsectors=1, users=2, taps=4, burst_length=12, pilots="qpsk")
    model = RayModel(system.aperture, Sector(-60, 120, (-30, 30)), system.sounding, 12, 0.3)
    views, noise = Views.of(system.search, shared=False), 0.7
    rays = Rays(
        np.array([0, 0, 1]), np.array([[10, 5, 1.2], [-20, 0, 1.6], [15, -10, 2.4]]), np.array([9.0, 4, 6])
    )
    samples = 2 * gaussian(np.random.default_rng(0), 1, 7, 6, 12)
    (part,) = views.parts(samples, system.sounding.slots(12))
    bursts = part.samples.reshape(-1, 7)

    def likelihood(rays):
        covariance = noise * np.eye(len(bursts), dtype=complex)
        for user, (azimuth, elevation, delay), energy in zip(*rays, strict=True):
            waveform = system.sounding.waveforms(user, np.array([delay]), 12, 0.3)[0]
            responses = system.aperture.response(azimuth, elevation) @ views.basis[0].conj()
            for response in responses:
                column = np.kron(waveform / np.linalg.norm(waveform), response)
                covariance += energy / len(responses) * np.outer(column, column.conj())
        return (
            -np.vdot(bursts, np.linalg.solve(covariance, bursts)).real - 7 * np.linalg.slogdet(covariance)[1]
        )

    fit = Fit(model, views, [part], rays, room=3, noise=np.array([noise]))
    nudges = 1e-4 * np.eye(9).reshape(9, 3, 3).swapaxes(1, 2)
    moved = [
        [likelihood(rays._replace(place=rays.place + sign * each)) for sign in (1, -1)] for each in nudges
    ]
    np.testing.assert_allclose(fit.information[0], -np.diff(moved)[:, 0] / 2e-4, rtol=0.02, atol=0.02)
    if system.aperture.polarizations == 1:
        without = [likelihood(rays.take(np.arange(3) != each)) for each in range(3)]
        np.testing.assert_allclose(fit.evidence, likelihood(rays) - np.array(without), rtol=1e-5)
