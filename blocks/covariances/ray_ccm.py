from itertools import pairwise

import numpy as np

from scattermap.blocks import Block, Covariances, SparsityMap, System
from scattermap.blocks.core.frames.ray_link import RayCovariances
from scattermap.blocks.core.frames.rays import RayList, TrackedMap
from scattermap.blocks.covariances._whole_array import WholeArray
from scattermap.blocks.dsp.link.covariance import CovarianceSet
from scattermap.blocks.dsp.numerics.labels import distinct, sum_by
from scattermap.blocks.dsp.rays.grid import delay_in_taps, delay_of

# With less SNR than this after the training's gain, an estimate recovers under 5% of a tap's power. A tap
# that weak is listed only if it is marked, or is its user's strongest.
LISTED_SNR = 0.05
# The strongest marked cells that are taken as rays, which bounds the work for a map that marks everything.
MOST_CELLS = 4096
# With fewer delays than this, a product takes less time than the calls around it.
DELAYS_TOGETHER = 48


class RayCcm(Block):
    """Builds the covariances from the scanner's rays, including those too weak to be marked.

    R is the sum of power u u^H over a tap's rays, and a ray between two taps is shared by its pulse. A user
    that fades keeps its last rays until the detector gives it up. In a map without rays, the marked cells
    are taken as rays. Where the whole array was seen, as in a recording, the covariances also learn what the
    rays do not explain, such as the unknown phases of an array that is not calibrated.
    """

    inputs = {"map": SparsityMap}
    outputs = {"covariances": Covariances}

    def warm_up(self) -> None:
        tiny = RayCcm(System(antennas=2, chains=2, users=1, taps=1, angles=2, subsectors=1))
        tiny.start()
        cells = np.ones((1, 2, 1))
        marks = SparsityMap(power=cells, mask=cells, noise_power=1.0)
        tiny.process(TrackedMap(**vars(marks), present=cells[0, 0], fitted=tiny._marked_cells(marks)))

    def start(self) -> None:
        from scattermap.blocks.dsp.link.ray_covariance import Beamspace

        system = self.system
        self._space = Beamspace(system.aperture, system.angles_deg, system.elevations_deg, system.neighbours)
        self._energy = system.sounding.energy(system.fast_length)
        self._whole_array = WholeArray(system)
        self._last: RayList | None = None

    def process(self, frame: SparsityMap) -> Covariances:
        # Marks are few, and `any` is slow over a middle axis.
        cells, (users, angles, taps) = np.flatnonzero(frame.mask), frame.mask.shape
        marked = np.zeros((users, taps), bool)
        marked[cells // (angles * taps), cells % taps] = True
        rays = self._rays(frame, marked)
        if isinstance(frame, TrackedMap):
            self._whole_array.add(frame.observed, frame.bursts)
        if not len(rays.user):
            index, spectrum = np.zeros((0, 2)), np.zeros((0, self.system.angles))
            lags = np.zeros((0, self.system.antennas))
            return Covariances(
                **frame.stamp, index=index, lags=lags, spectrum=spectrum, noise_power=frame.noise_power
            )
        stride = int(rays.delay.max()) + 1
        rays = rays.take(np.argsort(rays.user * stride + rays.delay, kind="stable"))
        keys, row = distinct(rays.user * stride + rays.delay)
        index = np.column_stack(np.divmod(keys, stride))
        points = self._space.points(rays.azimuth_deg, rays.elevation_deg)
        if self.system.aperture.is_line:
            # Marked cells already fill their cluster, so only fitted rays are blurred.
            to_blur = points if isinstance(frame, TrackedMap) and frame.fitted is not None else None
            cosines = np.sin(np.deg2rad(rays.azimuth_deg)) * np.cos(np.deg2rad(rays.elevation_deg))
            by_delay = self._space.on_a_line(cosines, rays.power, row, to_blur)
        else:
            by_delay = self._space.on_any_array(rays.responses(self.system), rays.power, row)
        index, by_delay, place = self._whole_array.corrected(index, by_delay, rays.rolloff, frame.noise_power)
        spectra = self._space.spectra(points, rays.power, place[row], len(index))
        return self._by_tap(frame, marked, index, by_delay, spectra, rays.rolloff)

    def _rays(self, frame: SparsityMap, marked: np.ndarray) -> RayList:
        """The rays of the users that are present."""
        if isinstance(frame, TrackedMap) and frame.fitted is not None:
            rays = self._with_faded(frame.fitted)
            rays = self._with_unfitted(frame, marked, rays)
        else:
            rays = self._with_faded(self._marked_cells(frame))
        present = frame.active if isinstance(frame, TrackedMap) else np.asarray(marked.any(axis=1))
        self._last = rays.take(present[rays.user])
        return self._last

    def _with_faded(self, rays: RayList) -> RayList:
        if self._last is None:
            return rays
        faded = np.bincount(rays.user, minlength=self.system.users)[self._last.user] == 0
        return rays.joined(self._last.take(faded)) if faded.any() else rays

    def _with_unfitted(self, frame: SparsityMap, marked: np.ndarray, rays: RayList) -> RayList:
        """Adds a ray at the peak of each `marked` (user, tap) that has none within half a tap."""
        unfitted = marked.copy()
        for nearest in (np.ceil(rays.delay_taps - 0.5), np.floor(rays.delay_taps + 0.5)):
            unfitted[rays.user, nearest.astype(int).clip(0, self.system.taps - 1)] = False
        users, taps = np.nonzero(unfitted)
        if not len(users):
            return rays
        power = frame.power[users, :, taps] * frame.mask[users, :, taps]
        return rays.joined(self._at_cells(users, power.argmax(axis=1), taps, power.max(axis=1)))

    def _marked_cells(self, frame: SparsityMap) -> RayList:
        """A ray in each marked cell. A path shows in all cells of its main lobe, which share its power."""
        cells = np.flatnonzero(frame.mask)
        cells = cells[np.argsort(-frame.power.take(cells), kind="stable")[:MOST_CELLS]]
        users, looks, taps = np.unravel_index(cells, frame.mask.shape)
        power = np.maximum(frame.power.take(cells), 0, dtype=float)
        points = self._space.points(self.system.angles_deg[looks], self.system.elevations_deg[looks])
        power /= self._space.lobe_sums(points, looks, users * self.system.taps + taps)
        return self._at_cells(users, looks, taps, power)

    def _at_cells(self, users: np.ndarray, looks: np.ndarray, taps: np.ndarray, power: np.ndarray) -> RayList:
        """A cell does not tell the polarisation, so each one gets an equal share of its power."""
        system = self.system
        count = system.aperture.polarizations
        cell, polarization = np.divmod(np.arange(count * len(users)), count)
        return RayList(
            user=users[cell],
            delay=delay_of(taps[cell]),
            direction=looks[cell],
            power=power[cell] / count,
            azimuth_deg=system.angles_deg[looks[cell]],
            elevation_deg=system.elevations_deg[looks[cell]],
            polarization=np.eye(count)[polarization],
        )

    def _by_tap(
        self,
        frame: SparsityMap,
        marked: np.ndarray,
        index: np.ndarray,
        by_delay: CovarianceSet,
        delay_spectra: np.ndarray,
        rolloff: float,
    ) -> RayCovariances:
        """The frame for the covariances and spectra of each (user, delay) in `index`."""
        users = index[:, 0]
        shares = self.system.sounding.pulses(delay_in_taps(index[:, 1]), rolloff) ** 2
        power = sum_by(users, shares * by_delay.powers[:, None], self.system.users)
        listed = (power >= LISTED_SNR * frame.noise_power / self._energy[:, None]) & (power > 0) | marked
        listed[np.arange(len(listed)), power.argmax(axis=1)] = True
        listed[np.bincount(users, minlength=len(listed)) == 0] = False
        paths, lags, spectra = np.argwhere(listed), [], []
        # Users go in runs, each one product in which a tap has no share of another user's delays.
        firsts = [*distinct(users[::DELAYS_TOGETHER])[0][1:].tolist(), len(listed)]
        for run in pairwise([0, *firsts]):
            rows = slice(*users.searchsorted(run))
            user, tap = paths[slice(*paths[:, 0].searchsorted(run))].T
            mix = shares[rows, tap].T * (user[:, None] == users[rows])
            lags.append((mix @ by_delay.lags[rows].view(float)).view(complex))
            spectra.append(mix.astype(np.float32) @ delay_spectra[rows])
        has_vectors = len(by_delay.owner) > 0
        return RayCovariances(
            **frame.stamp,
            index=paths,
            lags=np.concatenate(lags),
            spectrum=np.concatenate(spectra),
            noise_power=frame.noise_power,
            delay_index=index,
            delay_lags=by_delay.lags,
            vectors=by_delay.vectors if has_vectors else None,
            vector_delay=by_delay.owner if has_vectors else None,
            tap_shares=shares if has_vectors else None,
            rolloff=rolloff,
        )
