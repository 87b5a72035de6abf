"""The colours and the scale that every picture shares."""

import numpy as np

# Six of Okabe and Ito's colours, which colour-blind readers can tell apart, and two more.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7B3294", "#8C6D31")
RANGE_DB = 35


def colour(number: int) -> str:
    """A user's or a group's colour; grey for -1."""
    return COLOURS[number % len(COLOURS)] if number >= 0 else "#888888"


def decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-30))


def strength(power: np.ndarray) -> np.ndarray:
    """1 for the strongest, down to 0 at RANGE_DB below it."""
    levels = decibels(power)
    return np.clip(1 + (levels - levels.max(initial=-300)) / RANGE_DB, 0, 1)
