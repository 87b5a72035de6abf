from typing import Literal

import numpy as np

from scattermap.blocks import InputError, Profile, Sweep, System, param
from scattermap.blocks.core.frames.rays import RayList, RayProfile
from scattermap.blocks.dsp.rays.grid import Rays, direction_count
from scattermap.blocks.scanners.scanner import Scanner

# Each is about a gigabyte: the scan's cells, and the directions' responses behind all search beams.
MAX_GRID_CELLS = 2**27
MAX_RESPONSES = 2**27
# Off the line, the directions' neighbours are found by trying all pairs, which takes seconds for this many.
MAX_DIRECTIONS = 2**15
# The tables of a line this long take some 40 ms. They are made at the start for the usual kind of sweep,
# which keeps them out of the first sweep's latency and wastes little if another kind comes.
PREPARED_ANTENNAS = 128


class RayScanner(Scanner):
    """Fits rays to the last few sweeps by likelihood, and draws the profile from them.

    All users' rays explain all sub-sectors at once, so neither many taps nor a strong neighbour hides a
    path. The fit goes on from sweep to sweep, so it cannot be replicated. It serves any array and any
    sounding. The methods amf and mf are those of `scanner`, and only they use its other settings.
    """

    class Params(Scanner.Params):
        method: Literal["rays", "amf", "mf"] = param(  # type: ignore[assignment]
            "rays", "The ray fit, or the adaptive or the plain matched filter"
        )
        memory: int = param(5, "Sweeps that the rays are fitted to", unit="sweeps", ge=1, le=64)

    params: Params

    _kind: tuple[bool, float] | None = None
    _drawn: tuple[np.ndarray, np.ndarray]
    """The last profile's power and contrast."""

    def check(self) -> None:
        super().check()
        self.stateless = self.params.method != "rays"  # type: ignore[misc]
        if self.stateless:
            return
        system, array = self.system, self.system.aperture
        directions = direction_count(array, system.look_grid)
        sizes = [("cells", directions * system.users * (2 * system.taps + 1), MAX_GRID_CELLS)]
        if not array.is_line:
            responses = directions * array.polarizations * array.antennas
            # The sub-sectors overlap, so their beams are about twice as many as the antennas.
            sizes += [("directions", directions, MAX_DIRECTIONS), ("responses", 2 * responses, MAX_RESPONSES)]
        for name, size, limit in sizes:
            if size > limit:
                other = "; 'amf' has no such limit" if array.is_line and system.sounding.is_chips else ""
                raise InputError(
                    f"method: 'rays' would search {size:,} {name} for this array, users and taps, "
                    f"past the limit of {limit:,}{other}"
                )

    def warm_up(self) -> None:
        if self.params.method != "rays":
            return super().warm_up()
        system = System(antennas=2, chains=2, users=2, taps=1, angles=2, subsectors=1)
        tiny = RayScanner(system)
        tiny.start()
        # A strong user that holds still and a weak one reach every kernel.
        burst = np.array([[1, 0.05], [1, -0.05]]) @ system.training(system.burst_length)[:, 0]
        tiny.process(Sweep(samples=np.tile(burst, (1, 2, 1, 1))))

    def start(self) -> None:
        self._kind = None
        if self.params.method != "rays":
            super().start()
        elif self.system.aperture.is_line and self.system.antennas <= PREPARED_ANTENNAS:
            self._prepare(shared=False, rolloff=0.0)

    def retuned(self) -> None:
        if self.params.method != "rays":
            self.start()

    def process(self, frame: Sweep) -> Profile:
        if self.params.method != "rays":
            return super().process(frame)
        samples = self.whitened(frame)
        if self._kind != (frame.shared, frame.rolloff):
            self._prepare(frame.shared, frame.rolloff)
        system, samples = self.system, self._views.samples(samples)
        shape = system.users, system.angles, system.taps
        power, contrast = np.empty(shape, np.float32), np.empty(shape, np.float32)
        rays, fits, distortion = [], [], np.zeros(system.users)
        for slot, fit in self._slots:
            fitted = fit.update(frame.sweep, slot.samples(samples), self.params.memory, system.noise_power)
            self._picture.draw(fitted, slot.users, power, contrast)
            for user in slot.users[fitted.resting]:
                power[user], contrast[user] = (each[user] for each in self._drawn)
            rays.append(fitted.rays._replace(user=slot.users[fitted.rays.user]))
            distortion[slot.users] = fitted.distortion
            fits.append(fitted)
        self._drawn = power, contrast
        found = Rays.joined(*rays)
        if frame.heard is not None:
            from scattermap.blocks.dsp.rays.distortion import unheard

            silent = unheard(found, frame.heard)
            distortion[silent] = contrast[silent].max(axis=(1, 2))
        return RayProfile(
            **frame.stamp,
            power=power,
            noise_power=system.noise_power
            or _pooled_noise([(each.noise_power, each.samples) for each in fits]),
            fitted=self._listed(found, frame.rolloff),
            contrast=contrast,
            distortion=distortion,
            modes=self._picture.modes,
            bursts=min(each.bursts for each in fits),
            observed=frame if frame.shared else None,
        )

    def _listed(self, rays: Rays, rolloff: float) -> RayList:
        directions = self._views.directions.take(rays.direction)
        return RayList(
            **rays._replace(direction=directions.label)._asdict(),
            azimuth_deg=directions.azimuth_deg,
            elevation_deg=directions.elevation_deg,
            rolloff=rolloff,
        )

    def _prepare(self, shared: bool, rolloff: float) -> None:
        """Start a new fit, for sweeps whose sub-sectors do or do not share their bursts."""
        from scattermap.blocks.dsp.rays.directions import Directions
        from scattermap.blocks.dsp.rays.fit import RayFit
        from scattermap.blocks.dsp.rays.profile import RayPicture
        from scattermap.blocks.dsp.rays.search import Search
        from scattermap.blocks.dsp.rays.slots import slots
        from scattermap.blocks.dsp.rays.views import Views

        system, length = self.system, self.system.burst_length
        views = Views.of(Directions.of(system.aperture, system.looks), system.looks, system.search, shared)
        search = Search(views)
        parts = enumerate(slots(system.sounding, length, rolloff))
        self._slots = [(slot, RayFit(views, search, slot.waveforms, turn)) for turn, slot in parts]
        self._views, self._picture, self._kind = views, RayPicture(views, system.looks), (shared, rolloff)


def _pooled_noise(slots: list[tuple[float, int]]) -> float:
    """The median of the slots' (noise power, samples), weighted by the samples."""
    powers, samples = np.array(sorted(slots)).T
    return float(powers[np.searchsorted(samples.cumsum(), samples.sum() / 2)])
