from collections.abc import Iterator

import numpy as np

from scattermap.blocks import Block, Event, Frame, Profile, Settings, SparsityMap, param
from scattermap.blocks.core.frames.rays import RayProfile, TrackedMap
from scattermap.blocks.detectors.cfar import Cfar
from scattermap.blocks.dsp.numerics.tail import quantile

# A user that is being served stays on evidence that noise gives this many times as often.
STAY_FACTOR = 300
# The fit's errors can show this share of a strong path in the pilot of an absent user, up to a limit.
ECHO, LOUDEST_ECHO = 5e-4, 30.0
MAX_LEVELS = 256


class Tracker(Block):
    """Marks cells at a stated false-alarm rate, and tells when users appear and are lost.

    A user appears with a cell that passes a far stricter test than a mark, and is lost after `patience`
    sweeps with no such cell. A profile from another scanner has no known law on noise, so `cfar` marks it,
    and any mark shows a user.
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
        self._cfar = Cfar(self.system)
        self._present = np.zeros(self.system.users, bool)
        self._unseen = np.zeros(self.system.users, int)
        self.retuned()

    def retuned(self) -> None:
        self._modes = np.zeros(0)
        self._levels: dict[tuple[int, float], np.ndarray] = {}

    def process(self, frame: Profile) -> Iterator[Frame]:
        fitted, bursts, observed = None, 0, None
        if isinstance(frame, RayProfile):
            mask, seen = self._test(frame)
            fitted = frame.fitted.take(seen[frame.fitted.user])
            bursts, observed = frame.bursts, frame.observed
        else:
            mask = self._cfar.process(frame).mask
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
        mask = frame.contrast > self._level(frame, self.params.false_alarm)[:, None]
        per_cell = self.params.false_user / (self.system.angles * self.system.taps)
        appear, stay = self._level(frame, per_cell), self._level(frame, min(STAY_FACTOR * per_cell, 0.1))
        peaks = frame.contrast.max(axis=2)
        echo = np.minimum(ECHO * peaks.sum(axis=0), LOUDEST_ECHO)
        echo = np.maximum(echo, frame.distortion[:, None])
        return mask, np.max(peaks - echo - np.where(self._present[:, None], stay, appear), axis=1) > 0

    def _level(self, frame: RayProfile, probability: float) -> np.ndarray:
        """(angle,) the contrast that noise exceeds with `probability`."""
        if len(self._levels) > MAX_LEVELS or not np.array_equal(frame.modes, self._modes):
            self._modes, self._levels = frame.modes, {}
        key = frame.bursts, probability
        if key not in self._levels:
            self._levels[key] = quantile(frame.modes, *key)
        return self._levels[key]
