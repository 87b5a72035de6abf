import logging
from collections import deque
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from scattermap.blocks import Frame, InputError, Joining, Paths, Settings, SparsityMap, Sweep, param
from scattermap.blocks.core.frames.paths import ArraySample
from scattermap.blocks.dsp.paths import doubts, search, table
from scattermap.blocks.dsp.paths.model import AZIMUTH, DELAY, ELEVATION, RayModel, Rays, Sector, offsets
from scattermap.blocks.dsp.paths.proposals import Proposer
from scattermap.blocks.dsp.paths.views import Views

# The tables of directions and beams grow with the cube of the antennas, and take seconds here.
MAX_ANTENNAS = 1024
# The cost grows with the samples. Only FEW_SWEEPS may pass the first limit, and none the second.
MANY_SAMPLES, MAX_SAMPLES, FEW_SWEEPS = 2**17, 2**21, 5
# Of the combiner's samples of the array, and of the map's marks that are tried as rays.
KEPT_SAMPLES = 5
SEEDS_PER_USER = 4
# Complex products, about 1 ms of one core: a fortieth of two cores at 50 sweeps a second. The cost is
# counted and not timed, so that a seed fixes which sweeps get a table.
COST_A_SWEEP = 1.5e6
FEWEST_BETWEEN = 16
# Those of the paper's system. Larger sweeps come more slowly, by about the square root from `live` to `nr`.
USUAL_SAMPLES = 20_000


class PathFinder(Joining):
    """Lists each found user's paths, refined off the grid, and warns if their angles cannot be trusted.

    It works beside the loop, on the bursts of the last few sweeps: now and then, and for the last sweep. Any
    detector's map will do. Without a sweep or a map it does nothing.
    """

    inputs = {"sweep": Sweep, "map": SparsityMap, "antennas": ArraySample}
    outputs = {"paths": Paths}
    optional = ("sweep", "map", "antennas")
    patient = True
    background = True

    class Params(Settings):
        every: int | None = param(
            None,
            "Sweeps from one table to the next; unset follows their cost, and 0 gives only the last",
            unit="sweeps",
            ge=0,
        )
        memory: int = param(10, "Sweeps that a table is fitted to", unit="sweeps", ge=1, le=1000)
        range_db: float = param(
            25.0, "Paths are listed down to this far below the user's strongest", unit="dB", ge=0, le=80
        )
        clusters: bool = param(True, "Join rays that may be one cluster; false suits point sources")
        array_error_db: float = param(
            -15.0,
            "What is weaker than this beside a path, at its delay, is put down to the array's own errors",
            unit="dB",
            ge=-80,
            le=0,
        )

    params: Params

    def start(self) -> None:
        self._sweeps: deque[Sweep] = deque()
        self._samples: deque[np.ndarray] = deque(maxlen=KEPT_SAMPLES)
        self._map: SparsityMap | None = None
        """The map of the newest sweep, while that has no table."""
        # The loop's first sweeps are its slowest, so a table that is not asked for keeps out of their way.
        self._next_due, self._cost = FEWEST_BETWEEN if self.params.every is None else 0, 0.0
        self._proposer: tuple[tuple[object, ...], Proposer] | None = None
        self._logged: set[str] = set()

    def joined_ports(self) -> Collection[str]:
        wired = self.inputs.keys() & self.connected
        return wired if wired >= {"sweep", "map"} else ()

    def joined(self, frames: Mapping[str, Any]) -> Paths | None:
        if "antennas" in frames and len(frames["antennas"].samples):
            self._samples.append(frames["antennas"].samples)
        if "sweep" not in frames or "map" not in frames:
            return None
        self._remember(frames["sweep"])
        self._map, sweep, every = frames["map"], frames["sweep"].sweep, self.params.every
        if every == 0 or sweep < self._next_due:
            return None
        paths = self._table()
        allowed = COST_A_SWEEP * max(frames["sweep"].samples.size / USUAL_SAMPLES, 1) ** 0.5
        every = every or max(round(self._cost / allowed), FEWEST_BETWEEN)
        self._next_due = sweep + every
        return paths

    def retuned(self) -> None:
        self._next_due = 0

    def finish(self) -> list[Frame]:
        tables = super().finish()
        return [*tables, self._table()] if self._map else tables

    def _remember(self, frame: Sweep) -> None:
        system, sweeps = self.system, self._sweeps
        subsectors, bursts, *size = frame.samples.shape
        expected = [len(system.subsector_edges) - 1, system.chains, system.burst_length]
        if [subsectors, *size] != expected or not bursts:
            raise InputError(
                f"a sweep has shape {frame.samples.shape}, not (sub-sectors, bursts, chains, samples) = "
                f"({expected[0]}, 1 or more, {expected[1]}, {expected[2]})"
            )
        if sweeps and (sweeps[-1].shared, sweeps[-1].rolloff) != (frame.shared, frame.rolloff):
            sweeps.clear()
        sweeps.append(frame)
        # Shared bursts are fitted once, at no more than the array's size.
        samples = system.antennas * bursts * size[1] if frame.shared else frame.samples.size
        most = max(
            min(self.params.memory, max(MANY_SAMPLES // samples, FEW_SWEEPS), MAX_SAMPLES // samples), 1
        )
        while len(sweeps) > most or sweeps[0].sweep <= frame.sweep - self.params.memory:
            sweeps.popleft()

    def _table(self) -> Paths:
        found, self._map = self._map, None
        assert found is not None
        if self.system.antennas > MAX_ANTENNAS:
            text = f"no paths are listed for more than {MAX_ANTENNAS} antennas"
            return self._frame(found, table.Rows.none(), 0.0, {"size": text})
        proposer, wanted, span = self._prepared(), found.active, 10 ** (-self.params.range_db / 10)
        samples = np.concatenate([each.samples for each in self._sweeps], axis=1)
        parts = proposer.views.parts(samples, proposer.slots)
        if not samples.any():
            return self._frame(found, table.Rows.none(), 0.0, {})
        fit, self._cost = search.find_rays(proposer, parts, self._seeds(found), wanted, span)
        marked, least_evidence = self._is_marked(found, fit.rays), search.evidence_needed(proposer)
        listing = table.Listing(wanted, marked, span, least_evidence, self.params.clusters)
        rows, listed = table.tabulate(fit, listing)
        explained = table.explained(fit, listed, found.noise_power)
        antennas = np.concatenate(self._samples) if self._samples else None
        return self._frame(
            found, rows, explained, doubts.gather(proposer, fit, rows, antennas, found.noise_power)
        )

    def _prepared(self) -> Proposer:
        system, sweep = self.system, self._sweeps[-1]
        key = sweep.shared, sweep.rolloff, self.params.array_error_db
        if self._proposer is None or self._proposer[0] != key:
            sector = Sector(system.first_angle_deg, system.sector_deg, system.elevation_deg)
            model = RayModel(system.aperture, sector, system.sounding, system.burst_length, sweep.rolloff)
            views = Views.of(system.search, sweep.shared)
            self._proposer = key, Proposer(model, views, 10 ** (self.params.array_error_db / 10))
        return self._proposer[1]

    def _seeds(self, found: SparsityMap) -> Rays:
        """Each user's strongest marked taps, each in its strongest marked direction."""
        marked = np.where(found.mask, found.power, 0)
        strength = marked.max(axis=1)
        user, rank = np.indices(strength.shape)[:, :, :SEEDS_PER_USER].reshape(2, -1)
        tap = np.argsort(-strength, axis=1, kind="stable")[user, rank]
        look = marked[user, :, tap].argmax(axis=1)
        place = np.column_stack([self.system.angles_deg[look], self.system.elevations_deg[look], tap])
        return Rays(user, place, strength[user, tap]).take(strength[user, tap] > 0)

    def _is_marked(self, found: SparsityMap, rays: Rays) -> np.ndarray:
        """(ray,) whether the map has a mark within a beamwidth and a tap of it."""
        system = self.system
        looks = np.column_stack([system.angles_deg, system.elevations_deg, np.zeros(system.angles)])
        reach = np.maximum(system.aperture.beamwidth_deg, system.look_grid.steps_deg)
        near = np.linalg.norm(offsets(looks, rays.place[:, None])[..., :DELAY] / reach, axis=2) <= 1
        taps = np.clip([np.floor(rays.place[:, DELAY]), np.ceil(rays.place[:, DELAY])], 0, system.taps - 1)
        return np.any(near & found.mask[rays.user, :, taps.astype(int)], axis=(0, 2))

    def _frame(self, found: SparsityMap, rows: table.Rows, explained: float, texts: dict[str, str]) -> Paths:
        """`texts` holds the present doubts, each under a key by which it is logged only once."""
        for key in texts:
            if key not in self._logged:
                self._logged.add(key)
                logging.getLogger(__name__).warning("%s", texts[key])
        return Paths(
            **found.stamp,
            user=rows.user,
            azimuth_deg=rows.place[:, AZIMUTH],
            elevation_deg=rows.place[:, ELEVATION],
            delay=rows.place[:, DELAY] + self.system.sounding.first_delay,
            power=rows.power,
            azimuth_error_deg=rows.error[:, AZIMUTH],
            elevation_error_deg=rows.error[:, ELEVATION],
            delay_error=rows.error[:, DELAY],
            spread_deg=rows.spread_deg,
            noise_power=found.noise_power,
            explained=explained,
            warnings=tuple(texts.values()),
        )
