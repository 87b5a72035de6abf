"""The live receiver off the line, from end to end."""

import numpy as np
import pytest

from scattermap.blocks import Beams, Truth
from scattermap.flowgraphs import Flowgraph, acquire, run
from tests.support import literal


def towards(azimuth_deg, elevation_deg):
    az, el = np.deg2rad(np.broadcast_arrays(azimuth_deg, elevation_deg))
    return np.stack([np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)], axis=-1)


CIRCLE = np.column_stack([0.4 * towards(-72 * np.arange(5), 0), np.zeros(5)])
# Four rows 0.8 wavelengths apart, by four columns, in two slants.
DUAL = np.array([(0, y / 2, 0.8 * z, slant) for y in range(4) for z in range(4) for slant in (45, -45)])


@pytest.mark.parametrize(
    ("table", "azimuths", "elevations"),
    [(CIRCLE, [179.7, -95, 3, 88], [0, 0, 0, 0]), (DUAL, [-57, 8, 31, 44], [-24, 5, -31, 17])],
)
def test_acquire_places_every_path_with_no_setting_but_the_array(table, azimuths, elevations):
    rng = np.random.default_rng(0)
    pilots = rng.choice([-1.0, 1.0], (2, 7 + 48))
    bursts = literal.gaussian(rng, 15, len(table), 48)
    users, taps, true = [0, 0, 1, 1], [2, 5, 3, 6], towards(azimuths, elevations)
    for user, tap, direction in zip(users, taps, true, strict=True):
        response = np.exp(2j * np.pi * table[:, :3] @ direction) * np.cos(
            np.deg2rad(table[:, 3] - 15 * tap + 45)
        )
        sent = pilots[user, 7 - tap :][:48]
        bursts += 10 * literal.gaussian(rng, 15, 1, 1) * np.outer(response / np.linalg.norm(response), sent)
    result = acquire(bursts, pilots, array=table, settings={"system.taps": 8})
    order = np.lexsort((result.path_delay, result.path_user))
    assert result.path_user[order].tolist() == users and not len(result.warnings)
    found = towards(result.path_azimuth_deg[order], result.path_elevation_deg[order])
    assert np.sum(found * true, axis=1).min() > np.cos(np.deg2rad(1))


def test_the_panel_loop_nears_the_rate_of_the_true_eigenvectors():
    graph = Flowgraph.load("panel")
    graph.override(["system.array=panel:4x4x2", "system.users=4", "system.chains=8"])
    graph.remove("paths")
    summary = run(graph, sweeps=2, in_process=True)
    channel = summary.latest(Truth).behind(np.eye(32), 32)
    rows = channel.reshape(-1, 32)

    def rate(weights):
        seen = np.fft.fft(channel @ np.linalg.qr(weights)[0].conj(), axis=2).swapaxes(1, 2)
        return np.linalg.slogdet(np.eye(4) + seen @ seen.conj().swapaxes(2, 3))[1].mean()

    informed = np.linalg.eigh(rows.T @ rows.conj())[1][:, -8:]
    assert rate(summary.latest(Beams).weights) > 0.95 * rate(informed)
    assert summary.scores["users_found"] == 1
