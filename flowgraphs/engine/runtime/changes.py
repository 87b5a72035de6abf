"""Changes to a running block. Each is made between two frames, or refused."""

from typing import Any

from scattermap.blocks import InputError
from scattermap.flowgraphs.engine.graph.failures import refusal
from scattermap.flowgraphs.engine.runtime.context import Message
from scattermap.flowgraphs.engine.runtime.driver import open_block
from scattermap.flowgraphs.engine.runtime.job import Role
from scattermap.flowgraphs.engine.runtime.node import Node, Successor


def make_change(node: Node, order: Message) -> None:
    """Carry out a "retune" or "replace" order, and post the reply."""
    reply: Message = {"is": "reply", "request": order["request"]}
    try:
        if node.tally.ended:
            raise InputError("it has already ended")
        with node.driver.untimed():
            if order["do"] == "retune":
                _retune(node, order["params"])
            else:
                _replace(node, Role(*order["role"]))
    except (Exception, SystemExit) as error:
        reply["refused"] = str(refusal(node.role.name, error, order.get("params", ())))
    else:
        reply["sweep"] = node.successor.sweep if node.successor else node.tally.next_sweep
        reply["frame"] = node.tally.frames_out
    node.context.post(reply)


def _retune(node: Node, params: dict[str, Any]) -> None:
    block = node.successor.block if node.successor else node.block
    before = {name: getattr(block.params, name, None) for name in params}
    ports = dict(block.inputs), dict(block.outputs)
    block.retune(**params)
    if (block.inputs, block.outputs) != ports or (node.role.replicated and not block.stateless):
        block.retune(**before)
        raise InputError("that would change its ports, or give a replica state; start a new run")


def _replace(node: Node, role: Role) -> None:
    block = role.build(node.context.system)
    open_block(block)
    waiting = node.successor
    node.successor = Successor(block, role, waiting.sweep if waiting else node.tally.next_sweep)
    if waiting:
        waiting.block.close()
