"""What the supervisor tells a worker or a host that asks for its part of the run."""

from dataclasses import replace
from typing import Any, Self

from scattermap.blocks import Block, InputError, catalog
from scattermap.blocks.core.packing import Message, pack
from scattermap.flowgraphs.engine.graph.plan import Plan
from scattermap.flowgraphs.engine.runtime.messages import Job, Report, Role


class Hello(Message):
    """A worker asks for its assignment."""


class Assignment(Message):
    job: Job
    peers: dict[int, Any]
    """The process at the other end of each link: its number on the same host, or else its address."""
    listen: Any
    """The worker's own address, if a process on another host sends to it."""

    @classmethod
    def of(cls, plan: Plan, process: str, sweeps: int | None, last: Report) -> Self:
        job, layout, hosts = Job.of(plan, process, sweeps), plan.layout, plan.layout.processes
        peers, listen = dict[int, Any](), None
        for link in job.links:
            other = layout.instances[link.receiver if link.sender in job.roles else link.sender].process
            is_near = hosts[other] == hosts[process]
            peers[link.number] = list(hosts).index(other) if is_near else layout.address_of(other)
            if not is_near and link.receiver in job.roles:
                listen = layout.address_of(process)
        roles = {name: portable(role) for name, role in job.roles.items()}
        return cls(replace(job, roles=roles, last=last), peers, listen)


class HostJob(Message):
    """What one machine is to run."""

    run: int
    settings: dict[str, Any]
    system: dict[str, Any]
    links: int
    processes: dict[str, int]
    """Their numbers, by which their files go."""
    compiled: list[Role]
    with_kernels: list[str]
    """The processes that run those."""

    @classmethod
    def of(cls, plan: Plan, host: str, run: int) -> Self:
        own = [each for each in plan.layout.instances.values() if each.host == host]
        slow = [each for each in own if type(plan.blocks[each.block]).warm_up is not Block.warm_up]
        numbers = {each.process: list(plan.layout.processes).index(each.process) for each in own}
        roles = [portable(Role.of(plan, name)) for name in dict.fromkeys(each.block for each in slow)]
        links, with_kernels = len(plan.layout.links), [each.process for each in slow]
        return cls(run, plan.graph.run, plan.graph.system, links, numbers, roles, with_kernels)


def portable(role: Role) -> Role:
    """`role` with a type that another process can find, and parameters that can be sent to it."""
    for key, value in role.params.items():
        try:
            pack(value)
        except (TypeError, OverflowError) as error:
            raise InputError(f"{role.name}.{key}: {error}; run with in_process=True") from None
    return replace(role, type=catalog.reference_to(role.type))
