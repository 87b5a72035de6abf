"""A sounding on subcarriers: H(f) = sum over rays of a exp(-j 2 pi f tau).

A burst is the delay windows of its slots, end to end (see `tones`). A tap lasts 1 / bandwidth, and a ray's
gain is its value at the centre of its user's band. Powers are those of one resource element.
"""

from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from scattermap.blocks.dsp.sounding.base import Slot, Sounding
from scattermap.blocks.dsp.sounding.tones import ON_GRID_WITHIN, Tones, Window, window

# Where most gaps are this many steps, the few close pairs do little to tell a delay from its aliases.
_SPARSEST = 4


class OfdmSounding(Sounding):
    """frequencies: (subcarrier,) of the input, ascending, in units of the bandwidth.

    bands: (user, 2) the first subcarrier of each user's band, and the one past its last.
    delays: the first and the last tap's delay. margin: further samples on each side of them.
    """

    is_chips = False

    def __init__(
        self,
        frequencies: np.ndarray,
        bandwidth_hz: float | None,
        tones: Sequence[Tones],
        bands: np.ndarray,
        delays: tuple[int, int],
        margin: int,
    ) -> None:
        self.frequencies, self.bands = frequencies, bands
        self.subcarriers, self.users = len(frequencies), len(bands)
        self.first_delay, self.taps = delays[0], delays[1] - delays[0] + 1
        self.delay_unit_s = 1 / bandwidth_hz if bandwidth_hz else None
        self.tones = list(tones)
        self.period = period(frequencies)
        alike: dict[tuple[int, ...], Window] = {}
        self.windows: list[Window] = []
        for each in tones:
            # Users of channel estimates mostly have the same tones, and then share one transform.
            key = (id(each.subcarriers), id(each.shifts), id(each.codes), each.repeats, len(each.users))
            if key not in alike:
                alike[key] = window(each, frequencies, *delays, margin)
            self.windows.append(alike[key])
        edges = np.cumsum([0, *(each.length for each in self.windows)]).tolist()
        self.length: int = edges[-1]
        self._slots = [(each.users, slice(*edges[n : n + 2])) for n, each in enumerate(tones)]
        self._place = {
            int(user): (n, row) for n, each in enumerate(tones) for row, user in enumerate(each.users)
        }

    @classmethod
    def of_estimates(
        cls,
        frequencies: np.ndarray,
        bandwidth_hz: float | None,
        used: Sequence[np.ndarray],
        delays: tuple[int, int],
        margin: int,
    ) -> Self:
        """For channel estimates, where user k has the subcarriers `used[k]` to itself."""
        tones = [Tones(np.array([user]), subcarriers) for user, subcarriers in enumerate(used)]
        bands = np.array([(each[0], each[-1] + 1) for each in used])
        return cls(frequencies, bandwidth_hz, tones, bands, delays, margin)

    def slots(self, length: int) -> list[Slot]:
        return self._slots

    def slot_of(self, user: int, length: int) -> Slot:
        return self._slots[self._place[user][0]]

    def slot_waveforms(self, user: int, delays: np.ndarray, length: int, rolloff: float = 0.0) -> np.ndarray:
        slot, row = self._place[user]
        return self.windows[slot].waveforms(row, np.asarray(delays, float) + self.first_delay)

    def energy(self, length: int) -> np.ndarray:
        return np.array([self.windows[slot].energy[row] for _, (slot, row) in sorted(self._place.items())])

    def centre(self, user: int) -> float:
        """The frequency at which the gains of the user's rays are given, in units of the bandwidth."""
        slot, row = self._place[user]
        return float(self.windows[slot].centres[row])

    def response(self, user: int, delays: np.ndarray) -> np.ndarray:
        """(delay, subcarrier) H(f) of a ray of unit gain. It is 0 outside the user's band."""
        band, delays = slice(*self.bands[user]), np.asarray(delays, float) + self.first_delay
        turns = np.multiply.outer(delays, self.frequencies[band] - self.centre(user))
        phases = (-2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        response = np.zeros((*delays.shape, self.subcarriers), np.complex64)
        response.real[..., band], response.imag[..., band] = np.cos(phases), np.sin(phases)
        return response

    def bursts(self, values: Iterable[np.ndarray]) -> np.ndarray:
        """(..., time) from the (..., tone) values of each slot."""
        parts = [each.compress(part) for each, part in zip(self.windows, values, strict=True)]
        return np.concatenate(parts, axis=-1).astype(np.complex64, copy=False)

    def from_estimates(self, estimates: np.ndarray) -> np.ndarray:
        """(snapshot, user, antenna, subcarrier) channel estimates as bursts (snapshot, antenna, time)."""
        return self.bursts(estimates[:, each.users[0]][..., each.subcarriers] for each in self.tones)

    def least_squares(self, user: int, bursts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's subcarriers (tone,), and `bursts` (..., time) on them over its code, (..., tone).

        The other users of the slot are still in it, and the noise outside the window is not.
        """
        slot, row = self._place[user]
        tones = self.tones[slot]
        code = tones.code(row) * np.sqrt(tones.repeats)
        own = code != 0
        values = self.windows[slot].expand(bursts[..., self._slots[slot][1]])
        return tones.subcarriers[own], values[..., own] / code[own].astype(np.complex64)


def usual_step(frequencies: np.ndarray) -> float:
    """The spacing of the grid that the frequencies were picked from, or else their median gap."""
    gaps = np.diff(frequencies)
    on_grid = np.abs(gaps / gaps.min() - np.rint(gaps / gaps.min())).max() < ON_GRID_WITHIN
    return float(gaps.min() if on_grid and np.median(gaps) < _SPARSEST * gaps.min() else np.median(gaps))


def period(frequencies: np.ndarray) -> int:
    """The taps after which a delay looks the same again, on neighbouring subcarriers."""
    return round(1 / usual_step(frequencies)) if len(frequencies) > 1 else 1
