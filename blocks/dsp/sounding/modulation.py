"""Gray-coded square constellations of unit power. A symbol's label is its bits as one number."""

import numpy as np

# One axis's amplitudes, in the order of their bits.
_LEVELS = {"qpsk": np.array([1, -1]) / np.sqrt(2), "16qam": np.array([1, 3, -1, -3]) / np.sqrt(10)}


def constellation(modulation: str) -> np.ndarray:
    """(label,) the points. A label's high bits give the real part."""
    levels = _LEVELS[modulation]
    return (levels[:, None] + 1j * levels).ravel().astype(np.complex64)


def bits_per_symbol(modulation: str) -> int:
    return len(constellation(modulation)).bit_length() - 1


def decide(symbols: np.ndarray, modulation: str) -> np.ndarray:
    """The label of the point nearest to each symbol."""
    levels = _LEVELS[modulation]
    order = np.argsort(levels).astype(np.uint8)
    borders = (levels[order][1:] + levels[order][:-1]) / 2
    real, imaginary = (order[np.searchsorted(borders, part)] for part in (symbols.real, symbols.imag))
    return real * np.uint8(len(levels)) + imaginary
