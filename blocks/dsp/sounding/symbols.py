"""OFDM symbols in time, from 3GPP TS 38.211, 5.3.1 and 5.4.

Subcarrier k lies at (k - 6 PRB) spacings. A symbol is a unitary inverse FFT behind a cyclic prefix, times
exp(-j 2 pi f0 t), where t runs from the start of the subframe to the end of the prefix.
"""

import numpy as np

from scattermap.blocks.dsp.sounding.srs import SYMBOLS, Carrier


def prefix_length(carrier: Carrier) -> int:
    return 9 * carrier.fft_size // 128


def prefix_lengths(carrier: Carrier, slot: int) -> np.ndarray:
    """(symbol,) in samples. The first symbol of each half subframe has a longer prefix."""
    symbols = SYMBOLS * slot + np.arange(SYMBOLS)
    longer = symbols % (7 * carrier.slots_in_subframe) == 0
    return prefix_length(carrier) + longer * (carrier.slots_in_subframe * carrier.fft_size // 128)


def slot_length(carrier: Carrier, slot: int) -> int:
    return SYMBOLS * carrier.fft_size + int(prefix_lengths(carrier, slot).sum())


def body_starts(carrier: Carrier, slot: int) -> np.ndarray:
    """(symbol,) the samples from the start of the slot to the end of each prefix."""
    return np.cumsum(prefix_lengths(carrier, slot)) + carrier.fft_size * np.arange(SYMBOLS)


def fft_bins(carrier: Carrier) -> np.ndarray:
    """(subcarrier,) signed."""
    return np.arange(carrier.subcarriers) - carrier.subcarriers // 2


def compensation(carrier: Carrier, samples: np.ndarray) -> np.ndarray:
    """exp(-j 2 pi f0 t) at whole numbers of samples."""
    rate = round(carrier.sample_rate_hz)
    whole, part = divmod(carrier.centre_hz, 1)
    # In whole numbers, since f0 t passes 1e10 within a second.
    turns = [(int(whole) * int(each) % rate + part * each) / rate for each in samples]
    return np.exp(-2j * np.pi * np.array(turns))


def modulate(carrier: Carrier, grid: np.ndarray, slot: int) -> np.ndarray:
    """(..., symbol, subcarrier) to the samples (..., time) of that slot."""
    before = sum(slot_length(carrier, each) for each in range(slot % carrier.slots_in_subframe))
    bins = np.zeros((*grid.shape[:-1], carrier.fft_size), np.complex64)
    bins[..., fft_bins(carrier)] = grid * compensation(carrier, before + body_starts(carrier, slot))[:, None]
    bodies = np.moveaxis(np.fft.ifft(bins, norm="ortho"), -2, 0)
    pairs = zip(bodies, prefix_lengths(carrier, slot), strict=True)
    return np.concatenate([part for body, prefix in pairs for part in (body[..., -prefix:], body)], axis=-1)
