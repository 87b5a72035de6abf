"""The supervisor's picture of a run, made from the reports of its processes."""

import time
from collections import Counter, deque
from math import isfinite
from typing import Any

from scattermap.blocks import Beams, Event, Profile, SparsityMap
from scattermap.flowgraphs.engine.graph.placement import Seat
from scattermap.flowgraphs.engine.graph.plan import Plan
from scattermap.flowgraphs.engine.runtime.context import Message
from scattermap.flowgraphs.engine.runtime.counts import ReceiverTally, SeatTally, SenderTally, as_dict

VERSION = 1
RECENT_S = 2.0
STARVED_S = 2.0

_TIMINGS = ("waiting_input_s", "working_s", "waiting_output_s")
_SUMMED = ("frames_in", "frames_out", "sweeps", "malformed", "oversized", *_TIMINGS)


class Monitor:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        seats, lanes = plan.layout.seats, range(len(plan.layout.lanes))
        unborn: Message = as_dict(SeatTally()) | {"pid": None, "needs": None, "done": False, "counters": {}}
        self.seats: dict[str, Message] = dict.fromkeys(seats, unborn)
        self.outlets: dict[int, Message] = dict.fromkeys(lanes, as_dict(SenderTally()) | {"position": None})
        unfed: Message = as_dict(ReceiverTally()) | {"position": [0, 0, False]}
        self.inlets = dict.fromkeys(lanes, unfed)
        self.restarts: Counter[str] = Counter()
        """By process."""
        self.began: float | None = None
        self.ended: float | None = None
        self._past: dict[str, deque[tuple[float, dict[str, Any]]]] = {seat: deque() for seat in seats}
        self._former_counters: dict[str, Counter[str]] = {seat: Counter() for seat in seats}
        self._fed_at: dict[int, float] = {}

    @property
    def ready(self) -> bool:
        return all(report["pid"] for report in self.seats.values())

    @property
    def done(self) -> bool:
        return all(report["done"] for report in self.seats.values())

    def update(self, report: Message) -> None:
        now = time.monotonic()
        for seat, state in report["seats"].items():
            if state["lives"] != self.seats[seat]["lives"]:
                self._former_counters[seat].update(self.seats[seat]["counters"])
            process = self.plan.layout.seats[seat].process
            self.restarts[process] = max(self.restarts[process], state["lives"] - 1)
            self.seats[seat] = state | {"pid": report["pid"]}
            past = self._past[seat]
            past.append((now, state))
            while len(past) > 2 and past[1][0] < now - RECENT_S:
                past.popleft()
        for lane, state in report["inlets"].items():
            if state["position"][0] != self.inlets[lane]["position"][0]:
                self._fed_at[self.plan.layout.lanes[lane].edge] = now
        self.outlets |= report["outlets"]
        self.inlets |= report["inlets"]

    def status(self, scores: dict[str, float | None]) -> dict[str, Any]:
        edges = [self._edge(number) for number in range(len(self.plan.edges))]
        blocks = {name: self._block(name, edges) for name in self.plan.blocks}
        receiver = self._receiver(blocks)
        totals = {
            "version": VERSION,
            "sweeps": blocks[receiver]["sweeps"],
            "sweeps_per_s": self._sustained_rate(receiver),
            "seconds": self._seconds(),
            **{key: sum(block[key] for block in blocks.values()) for key in ("dropped", "lost", "malformed")},
            "restarts": self.restarts.total(),
            "informed": self.plan.informed,
            "blocks": blocks,
            "edges": edges,
        }
        metrics = dict.fromkeys(("pd", "pfa", "nmse_db")) | scores
        head = {key: totals[key] for key in ("version", "sweeps", "sweeps_per_s")}
        return dict(json_safe(head | metrics | totals))

    def starved(self, name: str) -> list[str]:
        """The block's inputs on which nothing has come for a while, though it has room."""
        if self.began is None or self.ended is not None:
            return []
        pace = self.plan.run.pace
        since = time.monotonic() - max(STARVED_S, 3 / pace if pace else 0)
        return [
            edge.input
            for number, edge in enumerate(self.plan.edges)
            if edge.target == name and self._fed_at.get(number, self.began) < since and self._is_due(number)
        ]

    def has_work(self, name: str) -> bool:
        seats = {seat.name for seat in self.plan.layout.seats_of(name)}
        lanes = [lane.number for lane in self.plan.layout.lanes if lane.receiver in seats]
        return any(map(self._is_unsettled, lanes))

    def _is_unsettled(self, lane: int) -> bool:
        return bool(self.outlets[lane]["sent"] > self.inlets[lane]["delivered"] + self.inlets[lane]["lost"])

    def _is_due(self, number: int) -> bool:
        """Events are rare by nature, and so is anything on an output that a busy block has never used."""
        edge, layout = self.plan.edges[number], self.plan.layout
        if issubclass(self.plan.blocks[edge.source].outputs[edge.output], Event):
            return False
        is_busy = any(self.seats[seat.name]["frames_out"] for seat in layout.seats_of(edge.source))
        lanes = [lane.number for lane in layout.lanes if lane.edge == number]
        is_empty = any(
            not self._is_unsettled(lane) and not self.inlets[lane]["position"][2] for lane in lanes
        )
        return is_empty and (number in self._fed_at or not is_busy)

    def _queued(self, lane: int) -> int:
        """From one end's report alone, as the two ends report at different moments."""
        inlet, outlet = self.inlets[lane], self.outlets[lane]
        needs = self.seats[self.plan.layout.lanes[lane].sender]["needs"] or {}
        if lane in needs.get("room", ()):
            return int(outlet["sent"] - outlet["acknowledged"])
        return int(inlet["position"][0] - inlet["delivered"] - inlet["lost"])

    def _seconds(self) -> float:
        return 0.0 if self.began is None else (self.ended or time.monotonic()) - self.began

    def _edge(self, number: int) -> dict[str, Any]:
        edge = self.plan.edges[number]
        lanes = [lane.number for lane in self.plan.layout.lanes if lane.edge == number]
        sent, dropped = (sum(self.outlets[lane][key] for lane in lanes) for key in ("sent", "dropped"))
        delivered, lost = (sum(self.inlets[lane][key] for lane in lanes) for key in ("delivered", "lost"))
        queue = sum(map(self._queued, lanes))
        if self.ended is not None:
            # Frames are left only if a stop could not reach their host.
            lost, queue = max(lost, sent - delivered), 0
        counts = {"sent": sent, "delivered": delivered, "dropped": dropped, "lost": lost, "queue": queue}
        return {"from": edge.start, "to": edge.end, "overflow": edge.queue.overflow, **counts}

    def _block(self, name: str, edges: list[dict[str, Any]]) -> dict[str, Any]:
        seats = self.plan.layout.seats_of(name)
        copies = [self._seat(seat) for seat in seats]
        reports = [self.seats[seat.name] for seat in seats]
        counters: Counter[str] = Counter()
        for seat, report in zip(seats, reports, strict=True):
            counters.update(self._former_counters[seat.name])
            counters.update(report["counters"])
        inputs = [each for each, edge in zip(edges, self.plan.edges, strict=True) if edge.target == name]
        lost = sum(each["lost"] for each in (*inputs, *reports))
        skipped = sum(each["dropped"] for each in inputs) + sum(each["oversized"] for each in reports)
        kind = self.plan.graph.blocks[name].type
        return {
            "type": kind if isinstance(kind, str) else kind.__name__,
            **copies[0],
            **{key: sum(each[key] for each in copies) for key in ("rate", "frames_per_s", "restarts")},
            "load": max(each["load"] for each in copies),
            **{key: sum(report[key] for report in reports) for key in _SUMMED},
            "queue": sum(each["queue"] for each in inputs),
            "dropped": skipped + lost + counters["dropped"],
            "lost": lost,
            "counters": dict(counters),
            "starved": self.starved(name),
            **({"replicas": copies} if len(copies) > 1 else {}),
        }

    def _seat(self, seat: Seat) -> dict[str, Any]:
        """Rates are over the last seconds while the run lasts, and over all of it afterwards."""
        report, past = self.seats[seat.name], self._past[seat.name]
        span, before = self._seconds(), as_dict(SeatTally())
        if self.ended is None and past:
            span, before = time.monotonic() - past[0][0], past[0][1]
        frames = "frames_in" if report["frames_in"] else "frames_out"
        rate, frame_rate, load = (
            (report[key] - before[key]) / span if span > 0 else 0.0 for key in ("sweeps", frames, "working_s")
        )
        rates = {"rate": rate, "frames_per_s": frame_rate, "load": min(load, 1.0)}
        return {"pid": report["pid"], "host": seat.host, **rates, "restarts": self.restarts[seat.process]}

    def _receiver(self, blocks: dict[str, dict[str, Any]]) -> str:
        """The block whose count of sweeps is the run's: the one that completes a sweep's work."""
        backwards = list(reversed(self.plan.blocks))
        for kind in (Beams, SparsityMap, Profile):
            for name in backwards:
                if any(issubclass(sent, kind) for sent in self.plan.blocks[name].outputs.values()):
                    return name
        return next((name for name in backwards if blocks[name]["sweeps"]), backwards[0])

    def _sustained_rate(self, name: str) -> float:
        reports = [self.seats[seat.name] for seat in self.plan.layout.seats_of(name)]
        spans = [(each["sweeps"] - 1, each["last_sweep_at"] - each["first_sweep_at"]) for each in reports]
        if all(span > 0 for _, span in spans):
            return float(sum(count / span for count, span in spans))
        return sum(each["sweeps"] for each in reports) / self._seconds() if self._seconds() else 0.0


def json_safe(value: Any) -> Any:
    """JSON has no NaN or infinity, and none of NumPy's types."""
    if isinstance(value, dict):
        return {key: json_safe(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [json_safe(each) for each in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not isfinite(value) else value
