"""Learning a stretch: who sends, on which clocks, and by which paths.

This is successive cancellation. The clearest user who is not yet known starts a clock. Every user's paths
are then sought at that clock's timing, all clocks are fitted together, and the search goes on in what is
left. At the end, each user must stand out of a residual from which all the others have been taken.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from scattermap.blocks.dsp.sync import burst_search, echoes, grouping, path_search
from scattermap.blocks.dsp.sync.burst_fit import Fit
from scattermap.blocks.dsp.sync.lock import Clock
from scattermap.blocks.dsp.sync.path_search import Evidence
from scattermap.blocks.dsp.sync.stretch import Stretch
from scattermap.blocks.dsp.sync.timing import Estimate

# Evidence over the best decoy's. A user at a known clock's timing needs the first. A clock was picked from
# every time and offset, where chance reaches about twice as far, so its users' excess must add up to more.
_USER_EVIDENCE, _CLOCK_EXCESS = 3.0, 3.0
# A chirp that is shifted in frequency looks delayed, so a search's score is divided by 1 + this much for
# each cycle that its offset turns in a pilot.
_OFFSET_PENALTY = 0.3
# Bounds on the work: steps that add a path to each user, and seeds that come to nothing.
_MOST_GROWTH, _MOST_FAILURES = 16, 2
# A user beyond the searched offsets is looked for in this many burst lengths, up to this offset. Its match
# must be that share of the largest possible, and one that chance reaches in 1e-11 of the cells.
_LOOKED_AT, _FARTHEST_OFFSET, _CLEAR_SHARE, _CLEAR_MATCH = 4, 0.25, 0.4, 25.0
# An image is removed if it is ten deviations from none and leaves more than a tenth of a beam's noise.
_IMAGE_DEVIATIONS, _LEAST_IMAGE = 10.0, 0.1


class Survey:
    """Starts from `fit`, which holds the clocks that are known, if any."""

    def __init__(self, stretch: Stretch, fit: Fit) -> None:
        self.stretch, self.signal, self.fit = stretch, stretch.signal, fit
        power = np.mean(np.abs(stretch.beams[stretch.held, : stretch.channels]) ** 2, axis=0)
        self._beams = path_search.loudest(power + 1e-30)
        self._judged: tuple[Fit, list[Evidence]] | None = None
        self._failed: set[int] = set()
        self.moved = False
        """The delay origin of a clock that had one was chosen again."""

    @property
    def _evidence(self) -> list[Evidence]:
        if not self._judged or self._judged[0] is not self.fit:
            self._judged = self.fit, [Evidence(self.fit, part, self._beams) for part in self.fit.parts]
        return self._judged[1]

    def _of_users(self) -> dict[int, float]:
        return {user: value for each in self._evidence for user, value in each.of_users().items()}

    def _settle(self, clocks: list[Clock], steps: int = 6) -> None:
        self.fit = self.stretch.settle(clocks, with_delays=True, steps=steps)

    def discover(self) -> Fit:
        """Find every clock and path."""
        if self.fit.parts:
            self._settle(self.fit.clocks)
            self._grow()
        for _ in range(2 * self.signal.users + _MOST_FAILURES):
            if self._clean():
                self._grow()
            if len(self._failed) >= _MOST_FAILURES or not (seed := self._seed()):
                break
            user = seed.users[0]
            self._settle([*(clock.keeping(clock.user != user) for clock in self.fit.clocks), seed])
            self._grow()
            for _ in range(2):
                if not self._find_again():
                    break
                self._grow()
            if self._of_users().get(user, 0) < _USER_EVIDENCE:
                self._failed.add(user)
        self._verify()
        return self.fit

    def conclude(self) -> Fit:
        """Settle who shares a clock and where the delays count from. The fit's clocks can be followed."""
        steady = [echoes.steady(part) for part in self.fit.parts]
        if not all(each.all() for each in steady):
            self._settle([clock.keeping(each) for clock, each in zip(self.fit.clocks, steady, strict=True)])
        self.fit = self.stretch.realigned(self.fit)
        before = len(self.fit.parts)
        self._group()
        if len(self.fit.parts) > before:
            self._grow()
        clocks = []
        for clock, share in zip(self.fit.clocks, self._shares(), strict=True):
            origin = grouping.origin(self.signal, clock.delay, share, clock.has_origin)
            self.moved |= clock.has_origin and bool(origin)
            clocks.append(clock.from_origin(origin))
        self.fit = self.stretch.settle(clocks)
        for part, clock in zip(self.fit.parts, self.stretch.templates(self.fit), strict=True):
            part.clock = clock
        return self.fit

    def _clean(self) -> bool:
        """Take out the lines and the images that the residual shows. Returns whether there were any."""
        before = self.fit
        while self.fit.parts and self.stretch.add_tone(self.fit.residual):
            self._settle(self.fit.clocks)
        if self.fit.parts and self.stretch.drop_tones(self.fit):
            self._settle(self.fit.clocks)
        for _ in range(3):
            if not self.fit.parts or (change := self._image()) is None:
                break
            front_end = self.stretch.front_end
            image = change if front_end.image is None else front_end.image + change
            self.stretch.use(replace(front_end, image=image))
            self._settle(self.fit.clocks)
        return self.fit is not before

    def _image(self) -> np.ndarray | None:
        """(channel,) the regression of each channel's residual on the conjugate of its bursts."""
        stretch, fit = self.stretch, self.fit
        weights, residual = stretch.weights[stretch.inner], stretch.at_channels(fit.residual[stretch.inner])
        bursts = (stretch.at_channels(stretch.beams[stretch.inner]) - residual).astype(complex)
        energy = weights @ np.abs(bursts) ** 2 + 1e-300
        image = weights @ (residual * bursts) / energy
        explained, left = np.abs(image) ** 2 @ energy, np.mean(weights**2 @ np.abs(residual) ** 2.0)
        certain = explained * weights.sum() > _IMAGE_DEVIATIONS**2 * stretch.channels * left
        # A large figure is another signal that is not fitted yet: a working radio's image is below -20 dB.
        plausible = explained < 0.01 * energy.sum() and explained > _LEAST_IMAGE * left
        return image.astype(np.complex64) if certain and plausible else None

    def _grow(self) -> None:
        """Give the clocks paths, take idle ones away and part their users, until nothing changes."""
        given_up: list[tuple[int, float]] = []
        for _ in range(_MOST_GROWTH):
            known = np.zeros(self.signal.users, bool)
            known[[user for clock in self.fit.clocks for user in clock.users]] = True
            clocks: list[Clock] = []
            for part, evidence in zip(self.fit.parts, self._evidence, strict=True):
                clear = [user for user, value in evidence.of_users().items() if value >= path_search.TAKEN]
                if len(both := grouping.parted(self.signal, part, clear)) > 1:
                    clocks += both
                    continue
                allowed = ~known
                allowed[part.clock.users] = True
                clock, idle = evidence.grown(allowed, given_up), evidence.idle()
                known[clock.users] = True
                if idle.any():
                    given_up += zip(part.clock.user[idle], part.clock.delay[idle], strict=True)
                    clock = clock.keeping(~np.pad(idle, (0, len(clock.user) - len(idle))))
                clocks.append(clock)
            if clocks == self.fit.clocks:
                return
            self._settle(clocks, steps=3)

    def _find_again(self) -> bool:
        """Search for each clock's bursts with all its paths and without the others. True if they change."""
        clocks = []
        for part in self.fit.parts:
            signal = self.fit.with_only(part)
            model = self.stretch.fit([alike]).parts[0] if (alike := echoes.alike_bursts(part)) else part
            ready = replace(model.clock, template=self.stretch.template(model, signal))
            clocks.append(self.stretch.found_again(ready, signal, part.clock))
        if clocks == self.fit.clocks:
            return False
        self._settle(clocks)
        return True

    def _seed(self) -> Clock | None:
        """A clock for the clearest user whom the residual still holds."""
        signal, steps = self.signal, self.signal.sampling.steps
        sure = {user for user, value in self._of_users().items() if value > _USER_EVIDENCE + _CLOCK_EXCESS}
        users = sorted(set(range(signal.users)) - sure - self._failed)
        if not users:
            return None
        matcher = self.stretch.matcher(self.fit.residual, self._beams)
        offsets = signal.offsets_up_to(signal.max_offset)
        scores = np.zeros((signal.users, len(offsets)))
        heights = np.zeros((signal.users, matcher.positions), np.float32)
        for user in users:
            for index, offset in enumerate(offsets):
                height = matcher.heights(user, offset)
                scores[user, index] = height.sum()
                np.maximum(heights[user], height, out=heights[user])
        scores /= 1 + _OFFSET_PENALTY * signal.duration * np.abs(offsets)
        user, index = divmod(int(scores.argmax()), len(offsets))
        offset = float(offsets[index])
        starts = burst_search.guess(matcher, user, offset)
        if not len(starts):
            return None
        if twins := signal.twins(user):
            lags = {each: lag for each, lag in (twins | {user: 0}).items() if each in users}
            known = any(not twins.keys().isdisjoint(clock.users) for clock in self.fit.clocks)
            turn = self._whose_turn(starts, lags, burst_search.together(matcher, heights), known)
            if turn is None:
                self._failed.add(user)
                return self._seed()
            user, starts = turn, starts - steps * lags[turn]
        times = self.stretch.zero + starts / steps
        return Clock(np.array([user]), np.zeros(1), times, Estimate(offset))

    def out_of_range(self) -> tuple[int, float] | None:
        """A user whom the residual clearly holds, but beyond `max_offset`, and about its offset."""
        signal, stretch = self.signal, self.stretch
        known = {user for clock in self.fit.clocks for user in clock.users}
        users = [user for user in range(signal.users) if known.isdisjoint({user, *signal.twins(user)})]
        residual = self.fit.residual[stretch.inner][: _LOOKED_AT * signal.width]
        if not users or len(residual) < signal.width:
            return None
        power = np.mean(np.abs(residual[:, : stretch.channels]) ** 2, axis=0)
        if power.max() < 2 * power.min():
            return None
        loudest = np.argsort(-power)[:2]
        matcher, offsets = stretch.matcher(residual, loudest), signal.offsets_up_to(_FARTHEST_OFFSET)
        tried = (
            (float(matcher.match(np.arange(len(loudest)), user, offset).max()), user, offset)
            for user in users
            for offset in offsets.tolist()
        )
        match, user, offset = max(tried)
        clear = match > max(_CLEAR_SHARE * signal.duration, _CLEAR_MATCH)
        return (user, offset) if clear and abs(offset) > signal.max_offset else None

    def _whose_turn(
        self, starts: np.ndarray, lags: dict[int, int], company: np.ndarray, must_join: bool
    ) -> int | None:
        """Which of the users who send one sequence, each later by its lag, made the bursts at `starts`.

        Only their common timing tells them apart. It is a known clock's, or else the one at which the most
        pilots show. If that leaves a choice, it is the first user.
        """
        signal, steps = self.signal, self.signal.sampling.steps
        totals = {}
        for user, lag in sorted(lags.items()):
            own = starts - steps * lag
            for clock in self.fit.clocks:
                apart = np.abs(self.stretch.zero + own[:, None] / steps - clock.times - clock.delay.min())
                if np.median(apart.min(axis=1)) <= signal.taps:
                    return user
            totals[user] = company.take(np.round(own).astype(int), mode="clip").sum()
        least = burst_search.ALIKE * max(totals.values())
        return None if must_join else next(user for user, total in totals.items() if total >= least)

    def _verify(self) -> None:
        """Give up the users and the clocks that chance could have made."""
        while True:
            clocks = []
            for part, evidence in zip(self.fit.parts, self._evidence, strict=True):
                clock, values = evidence.clock, evidence.of_users()
                # A sequence that others send is matched by their distortion too, which decoys are not.
                least = {
                    user: _USER_EVIDENCE + _CLOCK_EXCESS * bool(self.signal.twins(user)) for user in values
                }
                real = [user for user, value in values.items() if value >= least[user]]
                excess = sum(values[user] - _USER_EVIDENCE for user in real)
                if excess >= _CLOCK_EXCESS and path_search.is_even(self.fit, part):
                    clocks.append(clock if real == clock.users else clock.keeping(np.isin(clock.user, real)))
            if clocks == self.fit.clocks:
                return
            self._settle(clocks)

    def _shares(self) -> list[np.ndarray]:
        pairs = zip(self.fit.parts, self._evidence, strict=True)
        return [grouping.shares(part, evidence.paths >= _USER_EVIDENCE) for part, evidence in pairs]

    def _group(self) -> None:
        for _ in range(2 * self.signal.users):
            clocks, shares = self.fit.clocks, self._shares()
            for index, share in enumerate(shares):
                if (paths := grouping.misfit(self.signal, clocks[index], share)) is not None:
                    clocks[index : index + 1] = grouping.split(clocks[index], paths)
                    break
            else:
                for one, other in combinations(range(len(clocks)), 2):
                    share = np.append(shares[one], shares[other])
                    if both := grouping.joined(self.signal, (clocks[one], clocks[other]), share):
                        clocks[one] = both
                        del clocks[other]
                        break
                else:
                    return
            self._settle(clocks)
