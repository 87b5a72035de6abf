import logging
from typing import Literal

import numpy as np

from scattermap.blocks import Block, InputError, Profile, Settings, Sweep, System, param
from scattermap.blocks.dsp.numerics.threads import Helpers
from scattermap.blocks.dsp.paper.noise import estimate_noise

# On a short array a cluster lies within one beam, and the AMF nulls it as interference once it is strong.
# For an array's length in wavelengths, this is the profile's peak over the noise, in dB, at which P_D
# fell below 0.9 on Table I with four users. Longer arrays held it up to an SNR of 60 dB.
AMF_LENGTHS, AMF_PEAKS_DB = (12, 16, 20, 24, 28, 32), (12, 22, 36, 42, 62, 70)
# Below these lengths P_D was under 0.9 at every SNR: the main lobe then fills the CFAR's reference cells.
SHORTEST = {"amf": 12, "mf": 8}


class Scanner(Block):
    """Estimates the power of every (user, angle, tap) cell with the AMF or MF, and the noise power.

    The profile is the mean of |alpha|^2 over a sweep's bursts. The AMF learns each cell's interference
    from the burst itself and nulls it; the MF takes it to be white.
    """

    inputs = {"sweep": Sweep}
    outputs = {"profile": Profile}
    stateless = True

    class Params(Settings):
        method: Literal["amf", "mf"] = param("amf", "The adaptive or the plain matched filter")
        search_beams: int = param(
            5, "Digital beams at each angle (D_search); at most D are used", ge=1, le=64
        )
        look_spread_deg: float = param(3.0, "Width that those beams cover (sigma)", unit="deg", gt=0, le=90)
        threads: int = param(0, "Threads for the scan; 0 takes the cores that are likely free", ge=0, le=256)

    params: Params

    _helpers: Helpers | None = None
    _warned = False

    def check(self) -> None:
        if self.params.method in ("amf", "mf"):
            self._check_scope()

    def _check_scope(self) -> None:
        system, method = self.system, f"method: the paper's '{self.params.method}'"
        instead = "use the flowgraph live, or the block ray_scanner with its own method, rays"
        if not system.aperture.is_line:
            raise InputError(f"{method} needs a uniform line, and the array is {system.aperture}; {instead}")
        if not system.sounding.is_chips:
            raise InputError(f"{method} needs pilots of chips, and the sounding is OFDM; {instead}")

    def warm_up(self) -> None:
        tiny = Scanner(System(antennas=2, chains=2, users=1, taps=1, angles=2, subsectors=1), threads=1)
        tiny._warned = True
        tiny.start()
        tiny.process(Sweep(samples=np.ones((1, 1, 2, tiny.system.burst_length))))

    def start(self) -> None:
        from scattermap.blocks.dsp.paper.scan import Scan

        system, params = self.system, self.params
        looks, seen = system.look_beams(params.look_spread_deg)
        # The interference estimate has T - 1 samples, so it cannot span more beams than that.
        count = (
            params.search_beams
            if params.method == "mf"
            else min(params.search_beams, system.burst_length - 1)
        )
        training = system.training(system.burst_length)
        self._scan = Scan(training, system.search.edges, looks[:, :, :count], seen, params.method != "mf")
        self.close()
        self._helpers = Helpers(params.threads)

    def retuned(self) -> None:
        self.start()

    def process(self, frame: Sweep) -> Profile:
        assert self._helpers is not None
        samples = self.whitened(frame)
        power, fill = self._scan.prepare(samples)
        with self._helpers.sharing(fill):
            noise_power = self.system.noise_power or estimate_noise(samples)
        self._warn_past_limits(power, noise_power)
        return Profile(**frame.stamp, power=power, noise_power=noise_power)

    def _warn_past_limits(self, power: np.ndarray, noise_power: float) -> None:
        system, method = self.system, self.params.method
        length = system.antennas * system.spacing
        if self._warned or length > AMF_LENGTHS[-1]:
            return
        peak_db = np.interp(length, AMF_LENGTHS, AMF_PEAKS_DB)
        if length < SHORTEST[method]:
            cause = f"it needs an array {SHORTEST[method]} wavelengths long, and this one has {length:g}"
        elif method == "amf" and power.max() > noise_power * 10 ** (peak_db / 10):
            cause = f"on an array of {length:g} wavelengths it nulls paths {peak_db:.0f} dB over the noise"
        else:
            return
        self._warned = True
        logging.getLogger(__name__).warning(
            "the paper's %s is past its limits with %d antennas, so paths may be missed or misplaced: %s; "
            "the flowgraph live has no such limit",
            method.upper(),
            system.antennas,
            cause,
        )

    def whitened(self, frame: Sweep) -> np.ndarray:
        """The sweep's samples behind `system.search.basis`, where the noise is white."""
        system = self.system
        subsectors, bursts, *size = frame.samples.shape
        expected = [len(system.search.weights), system.chains, system.burst_length]
        if [subsectors, *size] != expected or not bursts:
            raise InputError(
                f"a sweep has shape {frame.samples.shape}, not (sub-sectors, bursts, chains, samples) = "
                f"({expected[0]}, 1 or more, {expected[1]}, {expected[2]})"
            )
        if system.ideal_hardware:
            return frame.samples
        return (system.search.whitening[:, None] @ frame.samples).astype(np.complex64)

    def close(self) -> None:
        if self._helpers:
            self._helpers.close()
