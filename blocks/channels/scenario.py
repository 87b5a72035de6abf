"""Scenario files, and the choice of a system's users from one."""

from itertools import islice
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from scattermap.blocks.channels import scenarios
from scattermap.blocks.core.errors import InputError, suggest
from scattermap.blocks.core.files.text import read_toml
from scattermap.blocks.core.settings import Settings, param

VERSION = 2
"""Version 2 added elevation and polarisation."""
COPY_TURN_DEG = 1.0
"""About the beamwidth of the paper's line, so that a copy stays in its group."""


class ScenarioPath(Settings):
    delay: float = param(..., "Delay, whole or fractional", unit="chips", ge=0, le=1e6)
    angle_deg: float = param(..., "Mean azimuth of arrival", unit="deg", ge=-180, le=360)
    spread_deg: float = param(0.0, "Full width of the uniform angular spread", unit="deg", ge=0, le=180)
    elevation_deg: float = param(0.0, "Mean elevation, above the horizon", unit="deg", ge=-90, le=90)
    elevation_spread_deg: float = param(
        0.0, "Full width of the spread in elevation", unit="deg", ge=0, le=180
    )
    slant_deg: float | None = param(None, "Replaces the user's polarisation", unit="deg", ge=-180, le=180)
    xpr_db: float = param(
        100.0, "Scattered power at the slant, over that across it", unit="dB", ge=-100, le=100
    )
    power_db: float = param(0.0, "Power relative to the user's other paths", unit="dB", ge=-100, le=100)
    k_factor_db: float | None = param(None, "Line-of-sight over scattered power", unit="dB", ge=-100, le=100)
    drift_deg: float | None = param(None, "Replaces the user's drift", unit="deg/sweep", ge=-90, le=90)
    blocked: list[tuple[int, int]] = param([], "Spans [from, to) without the path", unit="sweeps")

    @model_validator(mode="before")
    @classmethod
    def _take_azimuth(cls, table: Any) -> Any:
        """`azimuth_deg` is another name for `angle_deg`."""
        if isinstance(table, dict) and "angle_deg" not in table:
            return {"angle_deg" if key == "azimuth_deg" else key: value for key, value in table.items()}
        return table

    @model_validator(mode="after")
    def _check_spans(self) -> Self:
        if any(not 0 <= start < stop for start, stop in self.blocked):
            raise ValueError("each span of blocked must be [from, to] with 0 <= from < to")
        return self


class ScenarioUser(Settings):
    paths: list[ScenarioPath] = param(..., "The user's paths", min_length=1, max_length=512)
    group: int | None = param(None, "Users with the same number form a group", ge=0, le=10**6)
    power_db: float = param(0.0, "Power above source.snr_db", unit="dB", ge=-100, le=100)
    slant_deg: float | None = param(
        None, "Polarisation, from vertical; unset is any", unit="deg", ge=-180, le=180
    )
    speed_mps: float | None = param(None, "Unset draws each burst anew", unit="m/s", ge=0, le=1e4)
    drift_deg: float = param(0.0, "Drift of the paths in angle", unit="deg/sweep", ge=-90, le=90)
    joins: int = param(0, "The first sweep with the user", ge=0)
    leaves: int | None = param(None, "The first sweep without the user", ge=0)

    @model_validator(mode="after")
    def _check_stay(self) -> Self:
        if self.leaves == self.joins:
            raise ValueError("leaves must differ from joins")
        return self

    def is_present(self, sweep: int) -> bool:
        """A user that leaves before it joins is away in between."""
        if self.leaves is None:
            return sweep >= self.joins
        if self.leaves < self.joins:
            return not self.leaves <= sweep < self.joins
        return self.joins <= sweep < self.leaves


class Scenario(Settings):
    users: list[ScenarioUser] = param(..., "The users", max_length=4096)
    period: int | None = param(None, "Everything repeats after this many sweeps", unit="sweeps", ge=2)

    @classmethod
    def load(cls, name: str) -> Self:
        """A shipped scenario, or a file."""
        shipped = {each.stem: each for each in Path(scenarios.__file__).parent.glob("*.toml")}
        path = shipped.get(name, Path(name))
        if not path.suffix and not path.is_file():
            raise InputError(
                f"scenario: '{name}' is neither a file nor a shipped name; {suggest(name, shipped)}"
            )
        table = read_toml(path, VERSION)
        try:
            return cls.parse(table)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def groups(self) -> np.ndarray:
        """(user,) groups from 0, in the order of their numbers. A user without one is a group by itself."""
        keys = [(1, row) if user.group is None else (0, user.group) for row, user in enumerate(self.users)]
        rank = {key: number for number, key in enumerate(sorted(set(keys)))}
        return np.array([rank[key] for key in keys], int)

    def cast(self, count: int, rng: np.random.Generator) -> list[ScenarioUser]:
        """`count` users, with their groups from 0.

        Fewer than the scenario's are drawn from each group in turn, and put in the order of their groups.
        More are copies, in the same turns, each moved a little in angle and by whole chips in delay.
        """
        groups = self.groups()
        users = [
            user.model_copy(update={"group": int(group)})
            for user, group in zip(self.users, groups, strict=True)
        ]
        if count == len(users) or not users:
            return users
        turns = _in_turns(groups, rng)
        if count < len(users):
            return [users[row] for row in sorted(turns[:count], key=lambda row: (groups[row], row))]
        span = 1 + int(max(path.delay for user in users for path in user.paths))
        return users + [_moved(users[row], span, rng) for row in islice(turns * count, count - len(users))]


def _in_turns(groups: np.ndarray, rng: np.random.Generator) -> list[int]:
    """Every user once: a random one from each group, then another from each, and so on."""
    turn = np.empty(len(groups), int)
    for group in np.unique(groups):
        members = groups == group
        turn[members] = rng.permutation(np.count_nonzero(members))
    return np.lexsort((groups, turn)).tolist()


def _moved(user: ScenarioUser, span: int, rng: np.random.Generator) -> ScenarioUser:
    turn_deg, shift = rng.uniform(-COPY_TURN_DEG, COPY_TURN_DEG), int(rng.integers(span))
    paths = [
        path.model_copy(update={"angle_deg": path.angle_deg + turn_deg, "delay": (path.delay + shift) % span})
        for path in user.paths
    ]
    return user.model_copy(update={"paths": paths})
