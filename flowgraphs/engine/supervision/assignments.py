"""What the supervisor tells a worker or a host that asks for its part of the run."""

import os
from pathlib import Path
from typing import Any

from scattermap.blocks import InputError
from scattermap.flowgraphs.engine.graph import catalog
from scattermap.flowgraphs.engine.graph.plan import Plan
from scattermap.flowgraphs.engine.net import messages
from scattermap.flowgraphs.engine.runtime.context import Message
from scattermap.flowgraphs.engine.runtime.job import Job, Role
from scattermap.flowgraphs.engine.supervision.monitor import Monitor
from scattermap.flowgraphs.engine.supervision.precompile import has_kernels
from scattermap.flowgraphs.engine.supervision.worker_pool import Ward


def portable(role: Role) -> Role:
    """`role` with a type that another process can find, and parameters that can be sent to it."""
    for key, value in role.params.items():
        try:
            messages.pack(value)
        except (TypeError, OverflowError) as error:
            raise InputError(f"{role.name}.{key}: {error}; run with in_process=True") from None
    return role._replace(type=catalog.reference_to(role.type))


def wards(plan: Plan, host: str) -> list[Ward]:
    """Those that have to load numba come first."""
    layout = plan.layout
    slow = {seat.process for seat in layout.seats.values() if has_kernels(plan.blocks[seat.block])}
    own = [Ward(name, number) for number, (name, at) in enumerate(layout.processes.items()) if at == host]
    return sorted(own, key=lambda ward: ward.name not in slow)


def roles_to_warm(plan: Plan, host: str) -> list[Role]:
    names = dict.fromkeys(seat.block for seat in plan.layout.seats.values() if seat.host == host)
    return [portable(Role.of(plan, name)) for name in names if has_kernels(plan.blocks[name])]


def assignment(monitor: Monitor, process: str, sweeps: int | None) -> Message:
    """A process's job, whom it talks to, and its last known counts in case its whole host was restarted."""
    layout = monitor.plan.layout
    hosts, numbers = layout.processes, {name: number for number, name in enumerate(layout.processes)}
    seats = [seat.name for seat in layout.seats.values() if seat.process == process]
    job = Job.of(monitor.plan, seats, sweeps)
    peers: dict[int, Any] = {}
    for lane in job.lanes:
        peer = layout.seats[lane.receiver].process
        peers[lane.number] = numbers[peer] if hosts[peer] == hosts[process] else layout.address_of(peer)
    called = any(layout.seats[lane.sender].host != hosts[process] for lane in job.lanes)
    sent = {
        lane: outlet | {"sent": max(outlet["sent"], monitor.inlets[lane]["position"][0])}
        for lane, outlet in monitor.outlets.items()
    }
    return {
        "do": "job",
        "job": job._replace(roles={seat: portable(role) for seat, role in job.roles.items()}),
        "peers": peers,
        "listen": layout.address_of(process) if called else None,
        "counts": {"seats": monitor.seats, "outlets": sent, "inlets": monitor.inlets},
    }


def relocated(value: Any, here: Path, there: str) -> Any:
    """`value` with each path in the flowgraph's folder moved to that folder on another host."""
    if isinstance(value, dict):
        return {key: relocated(each, here, there) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [relocated(each, here, there) for each in value]
    if isinstance(value, str | Path) and str(value).startswith(f"{here}{os.sep}"):
        return there + str(value).removeprefix(str(here))
    return value
