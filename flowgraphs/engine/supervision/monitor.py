"""The supervisor's picture of a run, made from the reports of its processes."""

from collections import Counter, deque
from time import monotonic
from typing import Any

from scattermap.blocks import Event
from scattermap.blocks.core.setting_values import json_safe
from scattermap.flowgraphs.engine.graph.placement import Instance
from scattermap.flowgraphs.engine.graph.plan import Plan
from scattermap.flowgraphs.engine.graph.tables import Edge
from scattermap.flowgraphs.engine.runtime.counts import NodeCounts, as_dict
from scattermap.flowgraphs.engine.runtime.messages import LinkReport, NodeReport, Report, RunState

VERSION = 1
RECENT_S = 2.0
STARVED_S = 2.0
# A process reports four times a second, unless it is inside a call.
LONG_CALL_S = 0.75

_SUMMED = ("frames_in", "frames_out", "sweeps", "malformed", "oversized", "working_s", "waiting_output_s")
_UNBORN = NodeReport(as_dict(NodeCounts()), {})


class Monitor:
    def __init__(self, plan: Plan) -> None:
        self.plan, names, links = plan, plan.layout.instances, range(len(plan.layout.links))
        outlets, inlets = (dict.fromkeys(links, LinkReport()) for _ in range(2))
        self.run = Report(RunState(), dict.fromkeys(names, _UNBORN), outlets, inlets)
        """The newest report of each instance, and of each end of each link."""
        self.restarts: Counter[str] = Counter()
        """By process."""
        self.began: float | None = None
        self.ended: float | None = None
        self._past: dict[str, deque[tuple[float, NodeReport]]] = {name: deque() for name in names}
        self._former_counters: dict[str, Counter[str]] = {name: Counter() for name in names}
        self._unheard: Counter[str] = Counter()
        self._fed_at: dict[int, float] = {}
        self._starved_since = self._looked_at = 0.0
        self._named: set[str] = set()

    def update(self, report: Report, heard: Counter[str]) -> None:
        """`heard` counts the scores and events that have come from each instance."""
        now, run = monotonic(), self.run
        for name, node in report.nodes.items():
            if node.counts["lives"] != run.nodes[name].counts["lives"]:
                self._former_counters[name].update(run.nodes[name].counters)
            self.restarts |= Counter({self.plan.layout.instances[name].process: node.counts["lives"] - 1})
            self._unheard[name] = max(node.counts["reported"] - heard[name], 0)
            (past := self._past[name]).append((now, node))
            while len(past) > 2 and past[1][0] < now - RECENT_S:
                past.popleft()
        for link, inlet in report.inlets.items():
            if inlet.sequence != run.inlets[link].sequence:
                self._fed_at[self.plan.layout.links[link].edge] = now
        run.nodes.update(report.nodes)
        run.outlets.update(report.outlets)
        run.inlets.update(report.inlets)
        self.began = self.began or (now if all(node.pid for node in run.nodes.values()) else None)
        self.ended = self.ended or (now if all(node.done for node in run.nodes.values()) else None)

    def status(self, scores: dict[str, float | None], warnings: list[str]) -> dict[str, Any]:
        edges = [self._edge(number) for number in range(len(self.plan.edges))]
        blocks = {name: self._block(name, edges) for name in self.plan.blocks}
        receiver = self._receiver(blocks)
        sweeps, rate = blocks[receiver]["sweeps"], self._rate(receiver)
        head = {"version": VERSION, "sweeps": sweeps, "sweeps_per_s": rate}
        is_unknown = any(block["counters"].get("uncounted_losses") for block in blocks.values())
        totals = {
            "slowest": self._slowest(),
            "seconds": self._seconds(),
            **{key: sum(block[key] for block in blocks.values()) for key in ("dropped", "lost", "malformed")},
            "losses": "unknown" if is_unknown else "counted",
            "restarts": self.restarts.total(),
            "informed": self.plan.informed,
            "warnings": warnings,
        }
        metrics = dict.fromkeys(("pd", "pfa", "nmse_db")) | scores
        return dict(json_safe(head | metrics | head | totals | {"blocks": blocks, "edges": edges}))

    def starved(self, name: str) -> list[int]:
        """The edges into a block on which nothing has come for a while, though it has room."""
        if self.began is None or self.ended is not None:
            return []
        since = monotonic() - max(STARVED_S, 3 / self.plan.run.pace if self.plan.run.pace else 0)
        edges = (number for number, edge in enumerate(self.plan.edges) if edge.target == name)
        return [each for each in edges if self._fed_at.get(each, self.began) < since and self._is_due(each)]

    def newly_starved(self) -> Edge | None:
        """The first starved edge, once. Those behind it starve because it does. Slowness is no starvation."""
        now, plan = monotonic(), self.plan
        edges = (plan.edges[number] for name in plan.blocks for number in self.starved(name))
        edge = next((each for each in edges if each.input not in plan.blocks[each.target].feedback), None)
        is_held_back = any(node.wait and node.wait.room for node in self.run.nodes.values())
        is_in_long_call = any(past and now - past[-1][0] > LONG_CALL_S for past in self._past.values())
        if not edge or is_held_back or is_in_long_call or now - self._looked_at > LONG_CALL_S:
            self._starved_since = now
        self._looked_at = now
        if not edge or now - self._starved_since < STARVED_S or edge.end in self._named:
            return None
        self._named.add(edge.end)
        return edge

    def _counts(self, name: str) -> list[dict[str, Any]]:
        return [self.run.nodes[each.name].counts for each in self.plan.layout.instances_of(name)]

    def _is_due(self, number: int) -> bool:
        """Events are rare by nature, and so is anything on an output that a busy block has never used."""
        edge, links = self.plan.edges[number], self.plan.layout.links_of(number)
        is_rare = issubclass(self.plan.carried(edge), Event)
        is_busy = any(counts["frames_out"] for counts in self._counts(edge.source))
        ends = ((self.run.outlets[each], self.run.inlets[each]) for each in links)
        is_empty = any(outlet.sequence <= inlet.settled and not inlet.ended for outlet, inlet in ends)
        return is_empty and not is_rare and (number in self._fed_at or not is_busy)

    def _queued(self, link: int) -> int:
        """From one end's report alone, as the two ends report at different moments."""
        wait = self.run.nodes[self.plan.layout.links[link].sender].wait
        end = (self.run.outlets if wait and link in wait.room else self.run.inlets)[link]
        return end.sequence - end.settled

    def _seconds(self) -> float:
        return 0.0 if self.began is None else (self.ended or monotonic()) - self.began

    def _edge(self, number: int) -> dict[str, Any]:
        edge, links = self.plan.edges[number], self.plan.layout.links_of(number)
        outlets, inlets = ([ends[link] for link in links] for ends in (self.run.outlets, self.run.inlets))
        sent, dropped = sum(each.sequence for each in outlets), sum(each.missing for each in outlets)
        lost, queue = sum(each.missing for each in inlets), sum(map(self._queued, links))
        delivered = sum(each.settled for each in inlets) - lost
        if self.ended is not None:
            # The two ends disagree only if a stop gave up on one of them.
            sent = max(sent, delivered + lost)
            lost, queue = sent - delivered, 0
        counts = {"sent": sent, "delivered": delivered, "dropped": dropped, "lost": lost, "queue": queue}
        return {"from": edge.start, "to": edge.end, "overflow": edge.queue.overflow, **counts}

    def _block(self, name: str, edges: list[dict[str, Any]]) -> dict[str, Any]:
        instances = self.plan.layout.instances_of(name)
        copies = [self._instance(each) for each in instances]
        sums = {key: sum(counts[key] for counts in self._counts(name)) for key in (*_SUMMED, "lost")}
        counters: Counter[str] = Counter()
        for each in instances:
            sums["lost"] += self._unheard[each.name]
            counters.update(self._former_counters[each.name])
            counters.update(self.run.nodes[each.name].counters)
        inputs = [each for each, edge in zip(edges, self.plan.edges, strict=True) if edge.target == name]
        sums["lost"] += sum(each["lost"] for each in inputs)
        skipped = sum(each["dropped"] for each in inputs) + sums["oversized"] + counters["dropped"]
        idle_s = len(copies) * self._seconds() - sums["working_s"] - sums["waiting_output_s"]
        return {
            "type": self.plan.graph.blocks[name].type_name,
            **copies[0],
            **{key: sum(each[key] for each in copies) for key in ("rate", "frames_per_s", "restarts")},
            "load": max(each["load"] for each in copies),
            **sums,
            "waiting_input_s": max(idle_s, 0),
            "queue": sum(each["queue"] for each in inputs),
            "dropped": skipped + sums["lost"],
            "counters": dict(counters),
            "starved": [self.plan.edges[each].input for each in self.starved(name)],
            **({"replicas": copies} if len(copies) > 1 else {}),
        }

    def _instance(self, instance: Instance) -> dict[str, Any]:
        """Rates are over the last seconds while the run lasts, and over all of it afterwards."""
        node, past = self.run.nodes[instance.name], self._past[instance.name]
        then, before = past[0] if past and not self.ended else (None, _UNBORN)
        span = monotonic() - then if then else self._seconds()
        keys = "sweeps", "frames_in" if node.counts["frames_in"] else "frames_out", "working_s"
        rate, frames, load = ((node.counts[key] - before.counts[key]) / span if span else 0.0 for key in keys)
        rates = {"rate": rate, "frames_per_s": frames, "load": min(load, 1.0)}
        return {"pid": node.pid, "host": instance.host, **rates, "restarts": self.restarts[instance.process]}

    def _receiver(self, blocks: dict[str, dict[str, Any]]) -> str:
        """The block whose count of sweeps is the run's: the last one that takes a sweep's work furthest."""

        def reach(name: str) -> tuple[int, bool]:
            milestone = max((kind.milestone for kind in self.plan.blocks[name].outputs.values()), default=0)
            return milestone, bool(milestone or blocks[name]["sweeps"])

        return max(reversed(self.plan.blocks), key=reach)

    def _rate(self, name: str) -> float:
        counts = self._counts(name)
        spans = [(each["sweeps"] - 1, each["last_sweep_at"] - each["first_sweep_at"]) for each in counts]
        if all(span > 0 for _, span in spans):
            return float(sum(count / span for count, span in spans))
        return sum(each["sweeps"] for each in counts) / self._seconds() if self._seconds() else 0.0

    def _slowest(self) -> dict[str, Any] | None:
        """The block that works longest on a sweep, with the rate that it alone would allow."""
        rates = {
            name: sum(each["sweeps"] / each["working_s"] for each in self._counts(name) if each["working_s"])
            for name, block in self.plan.blocks.items()
            if block.background is not True
        }
        name = min(filter(rates.get, rates), key=lambda name: rates[name], default=None)
        return {"block": name, "sweeps_per_s": rates[name]} if name else None
