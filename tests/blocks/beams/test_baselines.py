"""The baseline blocks, and the paper's closed-form nMSE."""

import numpy as np
import pytest
from emulated import scenario

from scattermap.blocks import Beams, Covariances, InputError, Statistics, System
from scattermap.blocks.beams.dft_beams import DftBeams
from scattermap.blocks.beams.digital_beams import DigitalBeams
from scattermap.blocks.beams.principal_beams import PrincipalBeams
from scattermap.blocks.core.frames.truth import Truth
from scattermap.blocks.dsp.link.rate import sum_rate
from scattermap.blocks.estimators.estimator import LinearEstimates
from scattermap.flowgraphs import Flowgraph, run


def paper(settings):
    graph = Flowgraph.load("paper")
    graph.remove("paths")
    graph.override(settings.split())
    return graph


def with_closed_form(settings):
    graph = paper(f"estimator.report_filter=true {settings}")
    graph.add("closed_form", "closed_form")
    graph.connect("estimator.estimates", "closed_form.estimates")
    graph.connect("source.statistics", "closed_form.statistics")
    return graph


def designed(kind, covariances, system):
    block = kind(system)
    block.start()
    return block.process(covariances).weights


def test_true_covariances_swap_in_with_one_setting_and_mark_the_run():
    summary = run(paper("ccm.type=true_ccm"), 10, in_process=True)
    assert summary.as_dict()["informed"] and summary.scores["nmse_db"] == pytest.approx(-34.7, abs=0.7)
    assert summary.latest(Beams).groups.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    assert not run(paper("beams.type=dft_beams"), 1, in_process=True).as_dict()["informed"]


@pytest.mark.parametrize("as_factors", [False, True])
def test_dft_and_principal_beams_match_their_definitions(as_factors):
    system = System(antennas=24, chains=3, users=2)
    rays = system.steering(np.array([[-31.0, 7.0], [9.5, 40.0]])) * np.sqrt([[9, 5], [3, 1]])[..., None]
    frame = Covariances(
        index=[[0, 1], [1, 4]],
        lags=np.einsum("prn,pr->pn", rays, rays[..., 0].conj()) * (not as_factors),
        factors=rays.swapaxes(1, 2) if as_factors else None,
        spectrum=np.ones((2, 360)),
        noise_power=1.0,
    )
    total, dft = frame.dense().sum(axis=0), np.fft.ifft(np.eye(24), norm="ortho")
    strongest = np.argsort(-np.diag(dft.conj().T @ total @ dft).real)[:3]
    np.testing.assert_allclose(designed(DftBeams, frame, system), dft[:, strongest], atol=1e-9)
    weights = designed(PrincipalBeams, frame, system)
    captured = np.trace(weights.conj().T @ total @ weights).real
    assert captured == pytest.approx(np.linalg.eigvalsh(total)[-3:].sum())
    np.testing.assert_allclose(weights.conj().T @ weights, np.eye(3), atol=1e-9)


@pytest.mark.parametrize("snr_db", [-30, 20])
def test_a_fully_digital_array_has_the_rate_of_the_whole_channel(snr_db):
    summary = run(paper(f"beams.type=digital_beams system.antennas=32 source.snr_db={snr_db}"), 1, True)
    whole = summary.latest(Truth).behind(np.eye(32), 32)
    assert summary.scores["sum_rate"] == pytest.approx(sum_rate(whole, 1.0), rel=1e-4)


def test_a_fully_digital_array_refuses_what_it_cannot_be():
    with pytest.raises(InputError, match="no analog limits"):
        DigitalBeams(System(phase_bits=3))
    with pytest.raises(InputError, match="past the limit"):
        DigitalBeams(System(antennas=1024))


@pytest.mark.parametrize(
    "settings",
    [
        "ccm.type=true_ccm",
        "estimator.method=rr-mmse system.fast_length=6",
        "estimator.method=ba-ls",
        "estimator.method=ls system.fast_length=96",
        "estimator.type=joint_estimator estimator.method=user-mmse",
    ],
)
def test_the_measured_error_agrees_with_the_closed_form_for_one_user_in_each_group(tmp_path, settings):
    users = [
        [{"delay": delay, "angle_deg": angle + 9 * delay / 5, "spread_deg": 3.0} for delay in (0, 5)]
        for angle in (-35.0, -5.0, 25.0)
    ]
    common = f"system.users=3 system.chains=6 source.scenario={scenario(tmp_path, *users)} source.snr_db=15"
    graph = with_closed_form(f"{common} system.pilots=qpsk system.fast_bursts=400 {settings}")
    scores = run(graph, 3, in_process=True).scores
    assert scores["nmse_db"] < -5
    assert scores["closed_nmse_db"] == pytest.approx(scores["nmse_db"], abs=0.25)


def test_the_closed_form_is_the_printed_one():
    summary = run(
        with_closed_form("system.pilots=qpsk estimator.method=ba-ls system.fast_length=12"), 1, True
    )
    estimates, true = summary.latest(LinearEstimates), summary.latest(Statistics).covariances
    beams, training, dense = estimates.bursts.beams, System(pilots="qpsk").training(12), true.dense()
    error = energy = 0
    for group in range(4):
        members, chains = np.flatnonzero(beams.groups == group), np.flatnonzero(beams.beam_group == group)
        s, own = beams.weights[:, chains], np.isin(true.index[:, 0], members)
        pooled = [s.conj().T @ dense[own & (true.index[:, 1] == tap)].sum(axis=0) @ s for tap in range(32)]
        r_eff = sum(np.kron(np.kron(np.eye(2), np.diag(np.eye(32)[tap])), pooled[tap]) for tap in range(32))
        x = np.kron(training[members].reshape(-1, 12).T, np.eye(len(chains)))
        r_eta = dense[~own].sum(axis=0) + np.eye(100)
        r_y = x @ r_eff @ x.conj().T + np.kron(np.eye(12), s.conj().T @ r_eta @ s)
        w_mmse = np.linalg.solve(r_y, x @ r_eff)
        matrix = estimates.filter[members][:, :, chains][:, :, :, chains].swapaxes(3, 4)
        excess = matrix.reshape(len(r_eff), -1).conj().T - w_mmse
        error += np.trace(r_eff - r_eff @ x.conj().T @ w_mmse) + np.trace(excess.conj().T @ r_y @ excess)
        energy += np.trace(r_eff)
    assert summary.scores["closed_nmse_db"] == pytest.approx(10 * np.log10((error / energy).real), abs=1e-3)


def test_the_closed_form_names_the_setting_that_it_needs():
    with pytest.raises(InputError, match=r"estimator\.report_filter=true"):
        run(with_closed_form("estimator.report_filter=false"), 1, in_process=True)
