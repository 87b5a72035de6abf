"""OFDM input that is made from the formulas, apart from the emulator."""

from contextlib import ExitStack

import numpy as np

from scattermap.blocks.core.files.srs_files import parse_srs
from scattermap.blocks.io.ofdm.opening import OfdmRecording, known_antennas
from scattermap.blocks.io.ofdm.options import OfdmFileOptions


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


def received_grids(config, channel, first_slot=0):
    """Noiseless (slot, antenna, 14, subcarrier) for `channel` (slot, user, antenna, subcarrier)."""
    srs = parse_srs(config, "srs")
    return np.array(
        [np.einsum("kaf,ksf->asf", each, srs.grid(first_slot + n)) for n, each in enumerate(channel)]
    )


def stream_of(grids, khz, size, f0_hz=0, first_slot=0, late=lambda slot: 0.0):
    """(time, antenna) by TS 38.211, 5.3.1 and 5.4, symbol by symbol. A slot is `late(slot)` samples late."""
    mu, rate, parts = int(np.log2(khz // 15)), size * khz * 1e3, []
    k = np.arange(grids.shape[-1]) - grids.shape[-1] // 2
    prefixes = [
        144 * size // 2048 + (16 * 2**mu * size // 2048) * (n in (0, 7 * 2**mu)) for n in range(14 * 2**mu)
    ]
    for slot, grid in enumerate(grids):
        for symbol in range(14):
            n = (14 * (first_slot + slot) + symbol) % len(prefixes)
            turns = f0_hz * (sum(prefixes[: n + 1]) + n * size) / rate + k * late(slot) / size
            bins = np.zeros((len(grid), size), complex)
            bins[:, k] = grid[:, symbol] * np.exp(-2j * np.pi * turns)
            parts.append(np.fft.ifft(bins, norm="ortho")[:, np.arange(-prefixes[n], size)])
    return np.hstack(parts).T.astype(np.complex64)


def opened(source, system=(), **options):
    """The sounding, all bursts and the warnings of a recording."""
    with ExitStack() as files:
        notes = []
        recording = OfdmRecording(
            source, OfdmFileOptions(**options), dict(system), known_antennas(dict(system)), files, notes, True
        )
        bursts = recording.bursts()
        return recording.sounding, bursts.read(0, bursts.shape[0]), notes
