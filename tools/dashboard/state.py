"""What the page is told about a chain."""

from typing import Any

import numpy as np

from scattermap.blocks import Beams, Paths, Profile, SparsityMap, Symbols, Truth
from scattermap.blocks.core.setting_values import json_safe
from scattermap.flowgraphs import Chain
from scattermap.flowgraphs.acquisition.raster import Raster
from scattermap.flowgraphs.engine.graph.plan import Plan
from scattermap.flowgraphs.engine.supervision.collector import AnyFrame
from scattermap.tools.dashboard import controls, drawings, paths
from scattermap.tools.dashboard.scores import ScoreHistory
from scattermap.tools.dashboard.tracks import Tracks

MOST_USERS = 16
MOST_EVENTS = 64
MOST_WARNINGS = 8

_TOTALS = ("sweeps", "sweeps_per_s", "seconds", "dropped", "losses", "restarts", "informed")
_BLOCK_FIGURES = ("type", "rate", "frames_per_s", "sweeps", "load", "queue", "dropped", "restarts", "starved")


class State:
    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._raster = Raster.of_system(chain.plan.system)
        self._scores, self._tracks = ScoreHistory(), Tracks()
        self._described: tuple[Plan, dict[str, list[controls.Control]]] | None = None

    def sample(self) -> None:
        """Add the newest paths to the tracks."""
        found = self._latest(SparsityMap)
        if found is not None:
            self._tracks.add(found, self._latest(Truth), self._raster)

    def make(self, first: int, count: int, whole_run: bool, ended: bool) -> dict[str, Any]:
        """The state, with drawings of `count` users from `first`. What the graph lacks is None."""
        chain, plan = self._chain, self._chain.plan
        status, system = chain.status(), plan.system
        users = range(system.users)[min(first, system.users - 1) :][:count]
        self.sample()
        self._scores.catch_up(chain.history())
        return {
            "title": plan.graph.path.stem if plan.graph.path else "",
            "ended": ended,
            "error": str(chain.outcome) if isinstance(chain.outcome, BaseException) else None,
            "totals": {key: status[key] for key in _TOTALS} | {"recent_rate": _recent_rate(status)},
            "system": {key: getattr(system, key) for key in ("antennas", "chains", "users", "taps")},
            "sector": self._raster.azimuths,
            "first_delay": system.sounding.first_delay,
            "warnings": status["warnings"][-MOST_WARNINGS:],
            "graph": _graph(plan, status),
            "controls": self._controls(plan),
            "scores": self._scores.series(whole_run),
            "users": list(users),
            **self._drawings(users),
        }

    def _drawings(self, users: range) -> dict[str, Any]:
        system = self._chain.plan.system
        found, beams, symbols = self._latest(SparsityMap), self._latest(Beams), self._latest(Symbols)
        profile = found or self._latest(Profile)
        events = [event for event in self._chain.events() if event.user in users][-MOST_EVENTS:]
        table, is_line = self._latest(Paths), self._raster.view == "line"
        return {
            "paths": table and paths.table(table, system, users),
            "directions": None if is_line else beams and paths.directions(beams, system, self._raster),
            "found": found and np.flatnonzero(found.active).tolist(),
            "maps": profile and drawings.maps(profile, self._latest(Truth), system, users),
            "beams": beams and drawings.beam_patterns(beams, system),
            "constellations": symbols and drawings.constellations(symbols, system, users),
            "tracks": found and self._tracks.of(users),
            "events": json_safe([[event.sweep, event.user, str(event.what)[:40]] for event in events]),
        }

    def _latest(self, kind: type[AnyFrame]) -> AnyFrame | None:
        """None also for a frame that does not fit the system, as a user's block may make."""
        frame = self._chain.latest(kind)
        try:
            if frame is not None:
                frame.check(self._chain.plan.system)
        except ValueError:
            return None
        return frame

    def _controls(self, plan: Plan) -> dict[str, list[controls.Control]]:
        """Every change, from whichever side, gives the chain a new plan."""
        if self._described is None or self._described[0] is not plan:
            self._described = plan, controls.describe(self._chain)
        return self._described[1]


def _recent_rate(status: dict[str, Any]) -> float:
    """The rate over the last seconds of the block whose count of sweeps is the run's."""
    return float(
        next(each["rate"] for each in status["blocks"].values() if each["sweeps"] == status["sweeps"])
    )


def _graph(plan: Plan, status: dict[str, Any]) -> dict[str, Any]:
    blocks = [
        {"name": name, "replicas": len(block.get("replicas", ())) or 1}
        | {key: block[key] for key in _BLOCK_FIGURES}
        for name, block in status["blocks"].items()
    ]
    edges = [
        {"from": edge.source, "to": edge.target, "name": str(edge)} | {"truth": plan.carried(edge).is_truth}
        for edge in plan.edges
    ]
    return {"blocks": blocks, "edges": edges}
