"""The generator, against TS 38.211 written out element by element."""

import numpy as np
import pytest
from ofdm import noise, srs_config, srs_resource, stream_of

from scattermap.blocks.core.files.srs_files import parse_srs
from scattermap.blocks.dsp.sounding import symbols
from scattermap.blocks.dsp.sounding.srs import low_papr

# Rows of Table 6.4.1.4.3-1, as (m, N) for b = 0 to 3.
BANDS = {
    9: [(32, 1), (16, 2), (8, 2), (4, 2)],
    13: [(48, 1), (24, 2), (12, 2), (4, 3)],
    63: [(272, 1), (16, 17), (8, 2), (4, 2)],
}


def pseudo_random(seed, length):
    x1, x2 = [1] + [0] * 30, [seed >> n & 1 for n in range(31)]
    for n in range(1600 + length):
        x1.append((x1[n + 3] + x1[n]) % 2)
        x2.append((x2[n + 3] + x2[n + 2] + x2[n + 1] + x2[n]) % 2)
    return [(x1[n + 1600] + x2[n + 1600]) % 2 for n in range(length)]


def zadoff_chu(u, v, length):
    prime = max(p for p in range(2, length) if all(p % d for d in range(2, p)))
    bar = prime * (u + 1) / 31
    q, m = np.floor(bar + 0.5) + v * (-1) ** np.floor(2 * bar), np.arange(length) % prime
    return np.exp(-1j * np.pi * q * m * (m + 1) / prime)


@pytest.mark.parametrize("seed", range(24))
def test_a_random_resource_is_the_standards(seed):
    rng = np.random.default_rng(seed)
    comb, ports, c_srs = (2, 4, 8)[seed % 3], int(rng.choice([1, 2, 4])), int(rng.choice(list(BANDS)))
    most, b_srs = {2: 8, 4: 12, 8: 6}[comb], int(rng.integers(2 if c_srs == 13 else 1))
    offset, shift, position, identity, slot = map(int, rng.integers([comb, most, 68, 1024, 20]))
    hopping = ("neither", "groupHopping", "sequenceHopping")[seed // 3 % 3]
    resource = srs_resource(
        ports, comb, offset, shift, 11, 2, sequenceId=identity, groupOrSequenceHopping=hopping
    )
    resource |= {
        "freqDomainPosition": position,
        "freqDomainShift": 1,
        "freqHopping": {"c-SRS": c_srs, "b-SRS": b_srs, "b-hop": 3},
    }
    length, c = BANDS[c_srs][b_srs][0] * 12 // comb, pseudo_random(identity, 8 * 14 * 20)
    literal = np.zeros((ports, 14, 12 * 273), complex)
    for port, symbol in np.ndindex(ports, 2):
        n = 14 * slot + 11 + symbol
        u = (identity + (hopping == "groupHopping") * sum(c[8 * n + m] << m for m in range(8))) % 30
        v = c[n] if hopping == "sequenceHopping" and length >= 72 else 0
        step = most * (port // 2) // 2 if ports == 4 and comb == 8 else most * port // ports
        moved = ports == 4 and port in (1, 3) and (comb == 8 or shift >= most // 2)
        first = 12 + (offset + moved * comb // 2) % comb
        first += sum(12 * m * (4 * position // m % count) for m, count in BANDS[c_srs][: b_srs + 1])
        ramp = np.exp(2j * np.pi * ((shift + step) % most) / most * np.arange(length))
        literal[port, 11 + symbol, first : first + comb * length : comb] = ramp * zadoff_chu(u, v, length)
    assert np.abs(parse_srs(srs_config(resource, prbs=273), "srs").grid(60 + slot) - literal).max() < 1e-5


def test_short_sequences_are_the_tables():
    for length, phases in ((6, [-3, -1, 3, 3, -1, -3]), (12, [-3, 1, -3, -3, -3, 3, -3, -1, 1, 1, 1, -3])):
        assert np.allclose(low_papr(0, 0, length), np.exp(0.25j * np.pi * np.array(phases)))
    n = np.arange(30)
    assert np.allclose(low_papr(4, 0, 30), np.exp(-5j * np.pi * (n + 1) * (n + 2) / 31))
    # The standard chose each for a peak power under 3 dB, which a slip in a digit would spoil.
    for length in (12, 18, 24):
        peaks = [
            np.abs(np.fft.ifft(low_papr(u, 0, length), 256) * 256).max() ** 2 / length for u in range(30)
        ]
        assert 10 * np.log10(max(peaks)) < 3


@pytest.mark.parametrize("khz", [15, 30, 60, 120])
def test_symbols_in_time(khz):
    carrier = parse_srs(srs_config(srs_resource(c_srs=0), prbs=8, khz=khz, f0_hz=3450375000), "srs").carrier
    grids = noise(np.random.default_rng(0), khz // 15, 1, 14, 96)
    ours = np.hstack([symbols.modulate(carrier, grid, slot) for slot, grid in enumerate(grids)])
    assert ours.shape[1] == carrier.sample_rate_hz / 1e3
    assert np.abs(ours.T - stream_of(grids, khz, 128, 3450375000)).max() < 1e-5
