"""Pilot code families, and the training matrix."""

from collections.abc import Callable
from itertools import chain, count, islice, product

import numpy as np

# Exponents of a primitive polynomial, between its first and last terms, for each degree.
_FEEDBACK = {6: (1,), 8: (2, 3, 4), 10: (3,), 12: (1, 4, 6)}


def _m_sequence(degree: int) -> np.ndarray:
    bits = [1] * degree
    for start in range(2**degree - 1 - degree):
        bits.append((bits[start] + sum(bits[start + term] for term in _FEEDBACK[degree])) % 2)
    return 1.0 - 2.0 * np.array(bits)


def kasami(users: int, length: int) -> np.ndarray:
    """(users, length) of +-1, from the shortest Kasami codes that fit: the small set, then the large set."""
    degree = min(each for each in _FEEDBACK if 2**each > length)
    base = _m_sequence(degree)
    period, half = len(base), 2 ** (degree // 2)

    def shifts(decimation: int) -> list[np.ndarray]:
        # Some phases of a decimated m-sequence are constant.
        phases = (base[(np.arange(period) * decimation + phase) % period] for phase in count())
        decimated = next(each for each in phases if each.min() < 0)
        distinct = period // np.gcd(period, decimation)
        return [np.roll(decimated, -shift) for shift in range(min(distinct, users))]

    small = [base, *(base * short for short in shifts(half + 1))]
    large = (code * long for code, long in product(small, shifts(2 * half + 1)))
    return np.array(list(islice(chain(small, large), users)))[:, :length]


def zadoff_chu(users: int, length: int) -> np.ndarray:
    """(users, length) Zadoff-Chu codes with roots 1..users, of the least prime period that fits."""
    period = next(n for n in count(max(length, users + 1, 3)) if all(n % d for d in range(2, n)))
    chip = np.arange(length)
    return np.exp(-1j * np.pi * np.arange(1, users + 1)[:, None] * chip * (chip + 1) / period)


def qpsk(users: int, length: int) -> np.ndarray:
    """(users, length) fixed pseudo-random QPSK codes. More users or chips leave the others unchanged."""
    quadrants = np.array([np.random.PCG64(user).random_raw(length) >> np.uint64(62) for user in range(users)])
    return np.exp(0.5j * np.pi * (quadrants + 0.5))


FAMILIES: dict[str, Callable[[int, int], np.ndarray]] = {
    "kasami": kasami,
    "zadoff-chu": zadoff_chu,
    "qpsk": qpsk,
}


def delayed(chips: np.ndarray, taps: int, length: int) -> np.ndarray:
    """(user, tap, time): the chip that tap l carries at time n. The paper's x_l is its conjugate."""
    return chips[:, taps - 1 - np.arange(taps)[:, None] + np.arange(length)]
