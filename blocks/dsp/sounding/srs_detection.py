"""Whether a resource grid holds an SRS resource, and at which delays.

The resource's elements are taken through their strongest spatial directions and divided by its base sequence.
If it was sent, their inverse FFT is a few peaks; anything else leaves it flat. The evidence is minus the
logarithm of the chance of such a profile from noise or data, by the larger of two tests:

- Its peak holds the share q / M of M bins. On a flat profile that share is Beta(n, n (M - 1)), where n counts
  the independent directions, and Chernoff's bound gives -n (ln q + (M - 1) ln((M - q) / (M - 1))).
- The mean of -ln(power / mean power) is Euler's constant on a flat profile, with the variance
  (pi^2 / 6 - 1) / M. This finds rich channels on a full comb, which have no outstanding peak.

Delays here are shares of a symbol without its prefix.
"""

import numpy as np

from scattermap.blocks.dsp.sounding.srs import Resource
from scattermap.blocks.dsp.sounding.srs_sounding import PREFIX, SrsSounding

DETECTED = 12.0
"""The evidence from which a resource counts as sent: a chance of 6e-6."""
SHORTEST_TESTED = 48
"""A sequence with fewer tones may be sent and give less evidence than that, however strong it is."""
# More directions than the four ports of a resource add more noise than signal.
_BEAMS = 4
_MOST_ANTENNAS = 128
# With a peak of this many times the mean in its own delays, the flatness test speaks for this resource.
_OWN_PEAK = 2.5
# OCUDU's and srsRAN's estimators follow timing errors to half a prefix. This is a little more.
_EARLY_PREFIXES = 0.6


def strongest_directions(values: np.ndarray, count: int) -> np.ndarray:
    """(beam, antenna) rows that take `values` (antenna, n) onto their leading eigenvectors."""
    scaled = values / max(float(np.abs(values[:, ::7]).max(initial=0)), np.finfo(np.float32).tiny.item())
    return np.linalg.eigh(np.nan_to_num(scaled @ scaled.conj().T, posinf=0, neginf=0))[1][:, -count:].conj().T


def reach(sounding: SrsSounding) -> tuple[float, float]:
    """The earliest and the latest delay at which a peak is a user's own."""
    room, symbol = max(sounding.room, 1) / sounding.period, sounding.period
    first = min(sounding.first_delay / symbol, -min(_EARLY_PREFIXES * PREFIX, room / 2))
    return first, (sounding.first_delay + sounding.taps) / symbol


class Heard:
    """What a grid (antenna, symbol, subcarrier) holds on the elements of one resource."""

    def __init__(self, resource: Resource, grid: np.ndarray) -> None:
        self.resource = resource
        firsts = [int(resource.subcarriers(port)[0]) for port in range(resource.ports)]
        self._comb_of_port = [sorted(set(firsts)).index(first) for first in firsts]
        symbols = grid[:_MOST_ANTENNAS, resource.first_symbol : resource.first_symbol + resource.symbols]
        values = np.stack(
            [symbols[..., first :: resource.comb][..., : resource.length] for first in sorted(set(firsts))], 1
        )
        flat = values.reshape(len(values), -1)
        if len(values) > _BEAMS:
            flat = strongest_directions(flat, _BEAMS) @ flat
        self._values = flat.reshape(-1, *values.shape[1:]).swapaxes(0, 1).astype(complex)
        """(comb, beam, symbol, tone)"""
        self.energy = float(np.sum(np.abs(self._values) ** 2))

    def _divided(self, slot: int) -> np.ndarray:
        """(comb, beam and symbol, tone)"""
        first = self.resource.first_symbol
        sequences = [self.resource.base_sequence(slot, first + n) for n in range(self.resource.symbols)]
        return (self._values * np.conj(sequences)).reshape(len(self._values), -1, self.resource.length)

    def profiles(self, slot: int, delays: np.ndarray, steps: int = 4) -> np.ndarray:
        """(port, delay) the energy along each delay's signal, if the grid is that slot of its frame."""
        power = np.sum(np.abs(np.fft.ifft(self._divided(slot), steps * self.resource.length)) ** 2, axis=1)
        return self._by_port(power * steps**2 * self.resource.length, delays)

    def _by_port(self, power: np.ndarray, delays: np.ndarray) -> np.ndarray:
        size, resource = power.shape[1], self.resource
        closed = np.column_stack([power, power[:, 0]])
        places = [
            (delays * resource.comb - resource.turns(port)) % 1 * size for port in range(resource.ports)
        ]
        pairs = zip(places, self._comb_of_port, strict=True)
        return np.array([np.interp(place, np.arange(size + 1), closed[comb]) for place, comb in pairs])

    def delays(self, first: float, last: float, steps: int) -> np.ndarray:
        """`steps` delays for each that the resource's band resolves."""
        return np.linspace(
            first, last, int((last - first) * self.resource.comb * self.resource.length * steps) + 2
        )

    def evidence(self, slots_in_frame: int, first: float, last: float) -> np.ndarray:
        """(slot,) for the grid being each slot of a frame, with a peak between those delays."""
        resource = self.resource
        symbols = range(resource.first_symbol, resource.first_symbol + resource.symbols)
        slots = range(slots_in_frame if resource.hops else 1)
        keys = [tuple(resource.hop(slot, symbol) for symbol in symbols) for slot in slots]
        delays = self.delays(first, last, 2)
        known = {key: self._evidence(keys.index(key), delays) for key in set(keys)}
        return np.resize([known[key] for key in keys], slots_in_frame)

    def _evidence(self, slot: int, delays: np.ndarray) -> float:
        values, count = self._divided(slot), self.resource.length
        if not self.energy:
            return 0.0
        tiny = 1e-9 * self.energy / values.size / count
        power = np.abs(np.fft.ifft(values, 2 * count)) ** 2 + tiny
        summed = power.sum(axis=1)
        peaks = self._by_port(summed / summed.mean(axis=1, keepdims=True), delays).max(axis=1)
        peak, comb = min(peaks.max(), count * (1 - 1e-9)), self._comb_of_port[peaks.argmax()]
        if peak <= 1:
            return 0.0
        gram = values[comb] @ values[comb].conj().T
        directions = np.trace(gram).real ** 2 / np.sum(np.abs(gram) ** 2)
        unlikely = -directions * (np.log(peak) + (count - 1) * np.log((count - peak) / (count - 1)))
        rows = power[comb, :, ::2]
        flatness = -np.log(rows / rows.mean(axis=1, keepdims=True)).mean(axis=1) - np.euler_gamma
        sigmas = max(np.average(flatness, weights=rows.sum(axis=1)), 0) * np.sqrt(count / (np.pi**2 / 6 - 1))
        by_peak = unlikely - np.log(len(delays) * self.resource.ports)
        return float(max(by_peak, min(sigmas**2 / 2, 2 * DETECTED) * (peak > _OWN_PEAK), 0))


def evidence(sounding: SrsSounding, grid: np.ndarray) -> np.ndarray:
    """(resource, slot) for each resource, and for the grid being each slot of a frame."""
    slots, delays = sounding.config.carrier.slots_in_frame, reach(sounding)
    return np.array([Heard(each, grid).evidence(slots, *delays) for each in sounding.config.resources])


def first_arrival(profile: np.ndarray, share: float) -> int:
    """The index of the first peak that has `share` of the largest."""
    index = int(np.argmax(profile >= share * profile.max()))
    while index + 1 < len(profile) and profile[index + 1] > profile[index]:
        index += 1
    return index
