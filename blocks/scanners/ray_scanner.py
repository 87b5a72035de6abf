from typing import Literal

import numpy as np

from scattermap.blocks import InputError, Profile, Sweep, System, param
from scattermap.blocks.core.frames.rays import RayList, RayProfile
from scattermap.blocks.dsp.rays.grid import direction_count, position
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

    _shared: bool | None = None

    def check(self) -> None:
        super().check()
        system, fits_rays = self.system, self.params.method == "rays"
        cells = direction_count(system.antennas) * system.users * (2 * system.taps + 1)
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
        self._shared = None
        if self.params.method != "rays":
            super().start()

    def retuned(self) -> None:
        if self.params.method != "rays":
            self.start()

    def process(self, frame: Sweep) -> Profile:
        if self.params.method != "rays":
            return super().process(frame)
        samples = self.whitened(frame)
        if self._shared != frame.shared:
            self._prepare(frame.shared)
        given = self.system.noise_power
        fitted = self._fit.update(frame.sweep, self._views.samples(samples), self.params.memory, given)
        power, contrast = self._picture.draw(fitted)
        count = direction_count(self.system.antennas)
        sines = np.fft.fftfreq(count)[fitted.rays.direction] / self.system.spacing
        return RayProfile(
            **frame.stamp,
            power=power,
            noise_power=given or fitted.noise_power,
            fitted=RayList(
                **fitted.rays._asdict(),
                azimuth_deg=np.rad2deg(np.arcsin(sines.clip(-1, 1))),
                elevation_deg=np.zeros(len(sines)),
                polarization=np.ones((len(sines), 1)),
            ),
            contrast=contrast,
            modes=self._picture.modes,
            bursts=fitted.bursts,
            observed=frame if frame.shared else None,
        )

    def _prepare(self, shared: bool) -> None:
        """Start a new fit, for sweeps whose sub-sectors do or do not share their bursts."""
        from scattermap.blocks.dsp.rays.fit import RayFit
        from scattermap.blocks.dsp.rays.profile import RayPicture
        from scattermap.blocks.dsp.rays.views import Views

        system = self.system
        edges_deg = system.first_angle_deg + system.angle_step_deg * np.arange(system.angles + 1)
        positions = position(edges_deg, system.antennas, system.spacing)
        training = system.training(system.burst_length)
        self._views = Views.of(system.search, positions, system.spacing, shared)
        self._fit = RayFit(self._views, training)
        self._picture = RayPicture(self._views, positions, np.sum(np.abs(training) ** 2, axis=2))
        self._shared = shared
