from typing import Literal

import numpy as np

from scattermap.blocks import InputError, Profile, Sweep, System, param
from scattermap.blocks.core.frames.rays import RayList, RayProfile
from scattermap.blocks.dsp.rays.grid import Rays
from scattermap.blocks.scanners.scanner import Scanner

MAX_GRID_CELLS = 2**27


class RayScanner(Scanner):
    """Fits rays to the last few sweeps by likelihood, and draws the profile from them.

    All users' rays explain all sub-sectors at once, so neither many taps nor a strong neighbour hides a
    path. The fit goes on from sweep to sweep, so it cannot be replicated. amf and mf are `scanner`'s.
    """

    class Params(Scanner.Params):
        method: Literal["rays", "amf", "mf"] = param(  # type: ignore[assignment]
            "rays", "The ray fit, or the adaptive or the plain matched filter"
        )
        memory: int = param(5, "Sweeps that the rays are fitted to", unit="sweeps", ge=1, le=64)

    params: Params

    _kind: tuple[bool, float] | None = None

    def check(self) -> None:
        super().check()
        system, fits_rays = self.system, self.params.method == "rays"
        cells = max(4 * system.antennas, 128) * system.users * (2 * system.taps + 1)
        if fits_rays and cells > MAX_GRID_CELLS:
            raise InputError(
                f"method: 'rays' would search {cells:,} cells for these antennas, users and taps, "
                f"past the limit of {MAX_GRID_CELLS:,}; 'amf' has no such limit"
            )
        self.stateless = not fits_rays  # type: ignore[misc]

    def warm_up(self) -> None:
        if self.params.method != "rays":
            return super().warm_up()
        tiny = RayScanner(System(antennas=2, chains=2, users=1, taps=1, angles=2, subsectors=1))
        tiny.start()
        tiny.process(Sweep(samples=np.ones((1, 1, 2, tiny.system.burst_length))))

    def start(self) -> None:
        self._kind = None
        if self.params.method != "rays":
            super().start()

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
            rays.append(fitted.rays._replace(user=slot.users[fitted.rays.user]))
            distortion[slot.users] = fitted.distortion
            fits.append(fitted)
        return RayProfile(
            **frame.stamp,
            power=power,
            noise_power=system.noise_power or float(np.median([each.noise_power for each in fits])),
            fitted=self._listed(Rays.joined(*rays), frame.rolloff),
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
