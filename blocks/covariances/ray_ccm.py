import numpy as np

from scattermap.blocks import Covariances, SparsityMap
from scattermap.blocks.core.frames.ray_link import RayCovariances
from scattermap.blocks.core.frames.rays import TrackedMap
from scattermap.blocks.covariances.ccm import Ccm
from scattermap.blocks.dsp.rays.grid import Rays, delay_of, direction_count, position, pulses, smooth_lags

# An unmarked tap is listed if it has this SNR after the training's gain.
LISTED_SNR = 0.05


class RayCcm(Ccm):
    """Builds the covariances from the scanner's rays, including those too weak to be marked.

    R is the sum of power u u^H over a tap's rays, and a ray between two taps is shared by its pulse. A user
    that fades keeps its last rays until the detector gives it up. A map without rays is treated as in `ccm`.
    """

    stateless = False

    def start(self) -> None:
        super().start()
        system = self.system
        self._count = direction_count(system.antennas)
        self._positions = position(system.angles_deg, system.antennas, system.spacing)
        self._tap_shares = pulses(system.taps) ** 2
        self._training_gain = np.mean(np.abs(system.chips) ** 2, axis=1) * system.fast_length
        self._last = Rays.none()

    def process(self, frame: SparsityMap) -> Covariances:
        if not isinstance(frame, TrackedMap) or frame.fitted is None:
            return super().process(frame)
        marked = np.asarray(frame.mask.any(axis=1))
        rays = frame.fitted.rays
        rays = rays.joined(self._last.take(~np.isin(self._last.user, rays.user)))
        rays = rays.joined(self._unfitted(frame, marked, rays))
        self._last = rays.take(frame.present[rays.user])
        return self._covariances(frame, marked, self._last)

    def _unfitted(self, frame: SparsityMap, marked: np.ndarray, rays: Rays) -> Rays:
        """A ray at the peak of each `marked` (user, tap) that has none within half a chip."""
        fitted = np.zeros_like(marked)
        ray, tap = np.nonzero(self._tap_shares[rays.delay] > 0.2)
        fitted[rays.user[ray], tap] = True
        users, taps = np.nonzero(marked & ~fitted)
        power = frame.power[users, :, taps] * frame.mask[users, :, taps]
        directions = np.rint(self._positions[power.argmax(axis=1)]).astype(np.int64) % self._count
        return Rays(users, delay_of(taps), directions, power.max(axis=1))

    def _covariances(self, frame: SparsityMap, marked: np.ndarray, rays: Rays) -> RayCovariances:
        system = self.system
        keys, row = np.unique(rays.user * len(self._tap_shares) + rays.delay, return_inverse=True)
        users, delays = np.divmod(keys, len(self._tap_shares))
        powers = np.zeros((len(keys), self._count))
        np.add.at(powers, (row, rays.direction), rays.power)
        lags = smooth_lags(powers, system.antennas)
        spectrum = self._spectrum(powers)
        least = LISTED_SNR * frame.noise_power / self._training_gain
        index, tap_lags, tap_spectrum = [np.zeros((0, 2), int)], [lags[:0]], [spectrum[:0]]
        for user in np.unique(users):
            own = users == user
            shares = self._tap_shares[delays[own]].T
            power = shares @ powers[own].sum(axis=1)
            taps = np.flatnonzero((power >= min(least[user], power.max())) | marked[user])
            index.append(np.column_stack([np.full(len(taps), user), taps]))
            tap_lags.append(shares[taps] @ lags[own])
            tap_spectrum.append(shares[taps] @ spectrum[own])
        return RayCovariances(
            **frame.stamp,
            index=np.concatenate(index),
            lags=np.concatenate(tap_lags),
            spectrum=np.concatenate(tap_spectrum),
            noise_power=frame.noise_power,
            delay_index=np.column_stack([users, delays]),
            delay_lags=lags,
        )

    def _spectrum(self, powers: np.ndarray) -> np.ndarray:
        """(row, direction) to (row, angle): each ray is spread over the look angles of its main lobe."""
        used = np.flatnonzero(powers.any(axis=0))
        apart = used[:, None].astype(np.float32) - self._positions.astype(np.float32)
        apart -= self._count * np.rint(apart / self._count)
        reach = np.maximum(np.gradient(self._positions), self._count / self.system.antennas)
        lobes = np.maximum(1 - (apart / reach.astype(np.float32)) ** 2, 0) ** 2
        return powers[:, used].astype(np.float32) @ (
            lobes / np.maximum(lobes.sum(axis=1, keepdims=True), 1e-9)
        )
