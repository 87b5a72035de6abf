"""OFDM input that is made from the formulas, apart from the emulator."""

import numpy as np


def srs_resource(ports=1, comb=2, offset=0, shift=0, symbol=13, symbols=1, c_srs=6, period=(1, 0), **keys):
    """An SRS-Resource in the RRC's names. c-SRS 6 is 24 PRB, 12 is 48, 17 is 64 and 63 is 272."""
    name = "n8-r17" if comb == 8 else f"n{comb}"
    placed = {f"combOffset-{name}": offset, f"cyclicShift-{name}": shift}
    return {
        "nrofSRS-Ports": "port1" if ports == 1 else f"ports{ports}",
        **({"transmissionComb-n8-r17": placed} if comb == 8 else {"transmissionComb": {name: placed}}),
        "resourceMapping": {"startPosition": 13 - symbol, "nrofSymbols": f"n{symbols}"},
        "freqDomainPosition": 0,
        "freqDomainShift": 0,
        "freqHopping": {"c-SRS": c_srs, "b-SRS": 0, "b-hop": 0},
        "groupOrSequenceHopping": "neither",
        "resourceType": {"periodic": {"periodicityAndOffset-p": {f"sl{period[0]}": period[1]}}},
        "sequenceId": 7,
    } | keys


def srs_config(*resources, prbs=24, khz=30, **carrier):
    """What `system.srs` takes."""
    carrier = {"subcarrierSpacing": f"kHz{khz}", "carrierBandwidth": prbs} | carrier
    return {"carrier": carrier, "SRS-Resource": list(resources)}


def noise(rng, *shape):
    return ((rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)).astype(np.complex64)


def estimates(rng, paths, snapshots, antennas, subcarriers):
    """Noiseless H (snapshot, user, antenna, subcarrier) at a half-wavelength line, with random phases.

    paths: rows of (user, angle in degrees, delay in 1 / bandwidth, power over the array).
    """
    users = 1 + max(path[0] for path in paths)
    channel = np.zeros((snapshots, users, antennas, subcarriers), np.complex64)
    for user, angle_deg, delay, power in paths:
        across = np.exp(1j * np.pi * np.arange(antennas) * np.sin(np.deg2rad(angle_deg)))
        along = np.exp(-2j * np.pi * np.arange(subcarriers) * delay / subcarriers)
        gains = np.sqrt(power / antennas) * np.exp(2j * np.pi * rng.random(snapshots))
        channel[:, user] += gains[:, None, None] * np.outer(across, along)
    return channel
