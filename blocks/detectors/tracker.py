import logging
from collections.abc import Iterator

import numpy as np

from scattermap.blocks import Block, Event, Frame, Profile, Settings, SparsityMap, param
from scattermap.blocks.core.frames.rays import RayProfile, TrackedMap
from scattermap.blocks.dsp.numerics.tail import quantile
from scattermap.blocks.dsp.paper.cfar import two_stage_cfar

# Hysteresis: a user that is being served stays on evidence that noise gives this many times as often. With
# the defaults, noise then keeps a user that has left for one more sweep in 300.
STAY_FACTOR = 300
# A ray 1/8 tap off leaves 5% of a path, and refinement a third of that. An absent user's pilot of 32 chips
# sees 1/32 of it. Past a contrast of 30 the fit has the evidence to remove such an echo.
ECHO, LOUDEST_ECHO = 5e-4, 30.0
# For a profile without rays: the paper's design rate and guard window, as in `cfar`.
CFAR_FALSE_ALARM, CFAR_GUARD_DEG = 1e-3, 4.0
# The thresholds that are kept: three for each count of bursts, up to the longest memory.
MAX_LEVELS = 256


class Tracker(Block):
    """Marks cells at a stated false-alarm rate, and tells when users appear and are lost.

    A user appears with a cell that passes a far stricter test than a mark, and is lost after `patience`
    sweeps with no such cell. A profile from another scanner has no known law on noise. Its cells are then
    judged against their neighbours, as in `cfar`, with `false_alarm` as the design rate (1e-3 unless it is
    set), and any mark shows a user.
    """

    inputs = {"profile": Profile}
    outputs = {"map": SparsityMap, "events": Event}

    class Params(Settings):
        false_alarm: float = param(1e-6, "Chance that noise marks a given cell", ge=1e-30, le=0.1)
        false_user: float = param(
            1e-5, "Most chance, in a sweep, that noise makes a given user appear", ge=1e-30, le=0.1
        )
        patience: int = param(3, "Sweeps without a sign of a user until it is lost", unit="sweeps", ge=1)

    params: Params

    def start(self) -> None:
        self._present = np.zeros(self.system.users, bool)
        self._unseen = np.zeros(self.system.users, int)
        self.retuned()

    def retuned(self) -> None:
        self._has_warned = False
        self._modes = np.zeros(0)
        self._levels: dict[tuple[int, float], np.ndarray] = {}

    def process(self, frame: Profile) -> Iterator[Frame]:
        fitted, bursts, observed = None, 0, None
        if isinstance(frame, RayProfile):
            mask, seen = self._test(frame)
            fitted = frame.fitted.take(seen[frame.fitted.user])
            bursts, observed = frame.bursts, frame.observed
        else:
            mask = self._against_neighbours(frame)
            seen = mask.sum(axis=(1, 2)) > 0
        before = self._present
        self._unseen = np.where(seen, 0, self._unseen + 1)
        self._present = seen | (before & (self._unseen < self.params.patience))
        for user in np.flatnonzero(before != self._present):
            yield Event(**frame.stamp, what="lost" if before[user] else "appeared", user=int(user))
        yield TrackedMap(
            **frame.stamp,
            power=frame.power,
            mask=mask,
            noise_power=frame.noise_power,
            present=self._present,
            fitted=fitted,
            bursts=bursts,
            observed=observed,
        )

    def _test(self, frame: RayProfile) -> tuple[np.ndarray, np.ndarray]:
        """The marked cells, and the users that show."""
        per_cell = self.params.false_user / (self.system.angles * self.system.taps)
        appear, stay = self._level(frame, per_cell), self._level(frame, min(STAY_FACTOR * per_cell, 0.1))
        marked = self._level(frame, self.params.false_alarm)
        # Few cells pass even the lowest level, so the rest of the work is on those alone.
        cells = np.flatnonzero(frame.contrast > np.float32(min(marked.min(), stay.min())))
        values, rows = frame.contrast.ravel()[cells], cells // self.system.taps
        peaks = np.zeros(frame.contrast.shape[:2], np.float32)
        np.maximum.at(peaks.ravel(), rows, values)
        distortion = np.zeros(len(peaks)) if frame.distortion is None else frame.distortion
        echo = np.maximum(np.minimum(ECHO * peaks.sum(axis=0), LOUDEST_ECHO), distortion[:, None])
        seen = np.any(peaks > echo + np.where(self._present[:, None], stay, appear), axis=1)

        user, angle = np.divmod(rows, self.system.angles)
        mask = np.zeros(frame.contrast.shape, bool)
        mask.ravel()[cells] = values > marked[angle] + echo[user, angle] * ~seen[user]
        return mask, seen

    def _against_neighbours(self, frame: Profile) -> np.ndarray:
        given, system = self.params.model_fields_set, self.system
        if not self._has_warned:
            self._has_warned = True
            logging.getLogger(__name__).warning(
                "tracker: this scanner's profile has no known law on noise, so its cells are judged against "
                "their neighbours as in 'cfar': false_alarm is only a design rate, and false_user has no "
                "effect. Use scanner.type=ray_scanner for the stated rates"
            )
        rate = self.params.false_alarm if "false_alarm" in given else CFAR_FALSE_ALARM
        # The second stage needs one row of azimuths, and passes if its guard covers all.
        guard = (
            round(CFAR_GUARD_DEG / 2 / system.angle_step_deg) if system.aperture.is_line else system.angles
        )
        return two_stage_cfar(frame.power, rate, guard)

    def _level(self, frame: RayProfile, probability: float) -> np.ndarray:
        """(angle,) the contrast that noise exceeds with `probability`."""
        if len(self._levels) > MAX_LEVELS or not np.array_equal(frame.modes, self._modes):
            self._modes, self._levels = frame.modes, {}
        key = frame.bursts, probability
        if key not in self._levels:
            self._levels[key] = quantile(frame.modes, *key)
        return self._levels[key]
