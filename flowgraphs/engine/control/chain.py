"""A running flowgraph."""

import threading
import time
from contextlib import ExitStack
from dataclasses import replace
from math import inf
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Self

from scattermap.blocks import Block, Event, Frame, InputError, RunError, Score, Settings, Source
from scattermap.blocks.core import setting_values
from scattermap.blocks.core.errors import suggest
from scattermap.blocks.core.packing import pack
from scattermap.blocks.core.wire import size_of
from scattermap.flowgraphs.engine.control.server import serving
from scattermap.flowgraphs.engine.graph.flowgraph import Flowgraph
from scattermap.flowgraphs.engine.graph.plan import Plan, implied_system, make_plan
from scattermap.flowgraphs.engine.graph.tables import RunSettings
from scattermap.flowgraphs.engine.runtime.emitter import MAX_TAP_BYTES
from scattermap.flowgraphs.engine.runtime.messages import Alter, Alteration, Change, Role, Tap
from scattermap.flowgraphs.engine.supervision.collector import AnyFrame, newest
from scattermap.flowgraphs.engine.supervision.summary import Summary
from scattermap.flowgraphs.engine.supervision.supervisor import Supervisor

MAX_TAP_FRAMES = 1000
_POLL_S = 0.05
_REPEAT_S = 0.5


class Chain:
    """Made by `start`. Every method may be called from any thread, and `stop` from a signal handler."""

    def __init__(self, supervisor: Supervisor, folder: Path, resources: ExitStack) -> None:
        """The chain takes over `resources`, and frees them when the run ends."""
        self._supervisor = supervisor
        self._outcome: Summary | BaseException | None = None
        self._reported = False
        self._over = threading.Event()
        self._changing = threading.RLock()
        resources.enter_context(serving(self, folder))
        threading.Thread(target=self._run, args=[resources.pop_all()], name="scattermap", daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.stop()
        self._await_end(None)
        if kind is None and not self._reported:
            self.wait()

    @property
    def plan(self) -> Plan:
        """The graph as it is now, changes included."""
        return self._supervisor.plan

    @property
    def outcome(self) -> Summary | BaseException | None:
        """The summary, or the error that ended the run, or None while it runs. Never raises."""
        return self._outcome

    def stop(self) -> None:
        """Stop the sources and let the frames in flight drain. Returns at once."""
        self._supervisor.stopping = True

    def wait(self, timeout: float | None = None) -> Summary | None:
        """The summary, or None if the run is still going after `timeout`. Raises what ended the run."""
        if not self._await_end(timeout):
            return None
        self._reported = True
        if isinstance(self._outcome, BaseException):
            raise self._outcome
        return self._outcome

    def status(self) -> dict[str, Any]:
        """The summary's object so far, with each block's rate and load over the last seconds."""
        return self._supervisor.status()

    def latest(self, kind: type[AnyFrame]) -> AnyFrame | None:
        """A recent frame of that type, never bursts or samples.

        A type that is being asked for is renewed four times a second, and the others every few seconds.
        """
        self._supervisor.asked_at[kind.__name__] = time.monotonic()
        with self._supervisor.lock:
            return newest(self._supervisor.collector.frames(), kind)

    def history(self) -> list[Score]:
        """The newest scores, oldest first."""
        with self._supervisor.lock:
            return list(self._supervisor.collector.history)

    def events(self) -> list[Event]:
        with self._supervisor.lock:
            return list(self._supervisor.collector.events)

    def params(self) -> dict[str, dict[str, Any]]:
        """The current value of every parameter, by block, and of the tables "system" and "run"."""
        plan = self.plan
        tables: dict[str, Settings] = {"system": plan.system, "run": plan.run}
        for name, block in plan.blocks.items():
            tables[name] = block.Params.parse(plan.graph.blocks[name].params)
        return {name: setting_values.fields_of(table) for name, table in tables.items()}

    def set(self, key: str, value: Any) -> Change:
        """Change "BLOCK.KEY", "BLOCK.type" or "run.pace". A refusal raises InputError and changes nothing."""
        name, _, rest = key.partition(".")
        if rest == "type":
            return self.replace(name, value)
        with self._changing:
            graph = self.plan.graph.copy()
            graph.set(key, value)
            if key == "run.pace":
                self._adopt(replace(self.plan, graph=graph, run=RunSettings.parse(graph.run, "run")))
                source = self.status()["blocks"][next(iter(self.plan.blocks))]
                return Change(source["sweeps"], source["frames_out"])
            if name not in graph.blocks:
                raise InputError(f"{key}: cannot change while the chain runs")
            plan, field = replace(self.plan, graph=graph), rest.partition(".")[0]
            params = self._supervisor.portable(Role.of(plan, name)).params
            return self._change(plan, name, {field: params[field]}, {field: self.params()[name].get(field)})

    def override(self, setting: str) -> Change:
        """`set`, from a KEY=VALUE text."""
        key, text = setting_values.split_override(setting)
        return self.set(key, self.plan.graph.copy().read_value(key, text))

    def replace(self, name: str, kind: str | type[Block], /, *settings: str, **params: Any) -> Change:
        """Swap a block at the start of a sweep. `settings` are KEY=VALUE texts for the new block.

        It keeps the parameters that it shares with the old one. If it cannot start, the old one goes on.
        """
        with self._changing:
            graph = self.plan.graph.copy()
            graph.set(f"{name}.type", kind)
            graph.override(f"{name}.{text}" for text in settings)
            graph.blocks[name].params |= params
            plan = self._replanned(graph, name)
            new, old = (self._supervisor.portable(Role.of(each, name)) for each in (plan, self.plan))
            return self._change(plan, name, new, old)

    def tap(self, edge: str, count: int = 1, timeout: float = 10.0) -> list[Frame]:
        """Copies of the next `count` frames that leave "BLOCK.PORT"; fewer if time or the run ends first."""
        start = edge.partition("->")[0].strip()
        ports = [f"{name}.{port}" for name, block in self.plan.blocks.items() for port in block.outputs]
        if start not in ports:
            raise InputError(f"{start}: no such output; {suggest(start, ports)}")
        if not 1 <= count <= MAX_TAP_FRAMES:
            raise InputError(f"count: should be from 1 to {MAX_TAP_FRAMES} (got {count})")
        (name, _, port), deadline, room = start.partition("."), time.monotonic() + timeout, MAX_TAP_BYTES
        (request, answers), instances = self._supervisor.request(), self.plan.layout.instances_of(name)
        self._supervisor.orders += [Tap(each.name, request, port, count) for each in instances]
        frames: list[Frame] = []
        while len(frames) < count and room > 0 and (frame := self._next(answers, deadline)):
            frames.append(frame)
            room -= size_of(frame)
        self._supervisor.orders += [Tap(each.name, request, port, 0) for each in instances]
        return sorted(frames, key=lambda frame: frame.sweep)

    def _run(self, resources: ExitStack) -> None:
        outcome: Summary | BaseException
        try:
            with resources:
                outcome = self._supervisor.run()
        except BaseException as error:
            outcome = error
        self._outcome = self._outcome or outcome
        self._over.set()

    def _await_end(self, timeout: float | None) -> bool:
        deadline = time.monotonic() + (inf if timeout is None else timeout)
        while not self._over.wait(max(min(deadline - time.monotonic(), _REPEAT_S), 0)):
            if name := self._supervisor.stuck_block():
                self._outcome = RunError(f"block '{name}' hangs, and cannot be ended within this process")
                self._over.set()
            elif time.monotonic() >= deadline:
                return False
        return True

    def _replanned(self, graph: Flowgraph, name: str) -> Plan:
        before = self.plan
        plan = make_plan(graph, {other: block for other, block in before.blocks.items() if other != name})
        # A background block's optional input may lose its sender.
        # Its edge stays, idle, since edges go by their number.
        for number, edge in enumerate(before.edges):
            is_unfed = edge.target != name and all(each.end != edge.end for each in plan.edges)
            if is_unfed and edge.target in plan.blocks and plan.blocks[edge.target].background:
                plan.edges.insert(number, replace(edge, loose=True))
        old, new = (
            ([(edge.source, edge.target) for edge in each.edges], isinstance(each.blocks[name], Source))
            for each in (before, plan)
        )
        if old != new:
            wired = ", ".join(str(edge) for edge in before.edges if name in (edge.source, edge.target))
            raise InputError(f"{name}: the new block must take over every edge of the old one: {wired}")
        return replace(plan, layout=before.layout)

    def _adopt(self, plan: Plan) -> None:
        with self._supervisor.lock:
            self._supervisor.monitor.plan = plan

    def _change(self, plan: Plan, name: str, change: Alteration, undo: Alteration) -> Change:
        """All replicas change, or none does."""
        implied, fixed = implied_system(plan.graph), self.plan.graph.system
        if any(each is not fixed.get(n) and pack(each) != pack(fixed.get(n)) for n, each in implied.items()):
            raise InputError(f"{name}: its files imply another [system], which is fixed while the chain runs")
        accepted: dict[str, tuple[int, int]] = {}
        for instance in plan.layout.instances_of(name):
            if isinstance(answer := self._ask(instance.name, change), str):
                for changed in accepted:
                    self._ask(changed, undo)
                raise InputError(answer)
            accepted[instance.name] = answer
        self._adopt(plan)
        sweeps, frames = zip(*accepted.values(), strict=True)
        return Change(max(sweeps), sum(frames))

    def _ask(self, instance: str, change: Alteration) -> Any:
        """The order is repeated, as a link may lose it or the process be restarted."""
        request, answers = self._supervisor.request()
        while not self._over.is_set():
            self._supervisor.orders.append(Alter(instance, request, change))
            if answer := self._next(answers, time.monotonic() + _REPEAT_S):
                return answer
        raise RunError("the run has ended")

    def _next(self, answers: SimpleQueue[Any], deadline: float) -> Any:
        while True:
            try:
                return answers.get(timeout=_POLL_S)
            except Empty:
                if self._over.is_set() or time.monotonic() > deadline:
                    return None
