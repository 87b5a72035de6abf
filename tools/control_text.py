"""What `ctl` prints and saves."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from scattermap.blocks import Frame
from scattermap.blocks.core.files.atomic import replacing
from scattermap.blocks.core.setting_values import json_safe
from scattermap.blocks.core.wire import contents
from scattermap.tools.terminal import progress_text, scores_text

TAP_VERSION = 1


def status_text(status: Mapping[str, Any]) -> str:
    blocks = [["block", "host", "pid", "sweeps/s", "load", "queue", "dropped", "restarts", ""]]
    for name, block in status["blocks"].items():
        copies = block.get("replicas", [block])
        notes = [f"starved: {port}" for port in block["starved"]]
        notes += [f"{key} {count}" for key, count in block["counters"].items() if count]
        blocks.append(
            [
                name,
                *(",".join(str(copy[key] or "-") for copy in copies) for key in ("host", "pid")),
                f"{block['rate']:.1f}",
                f"{block['load']:.0%}",
                *(str(block[key]) for key in ("queue", "dropped", "restarts")),
                ", ".join(notes),
            ]
        )
    counts = ["sent", "queue", "dropped", "lost"]
    edges = [
        [f"{edge['from']} -> {edge['to']}", *(str(edge[key]) for key in counts)] for edge in status["edges"]
    ]
    totals = "\n".join(filter(None, [progress_text(status), scores_text(status)]))
    return "\n\n".join([_table(blocks), _table([["edge", *counts], *edges]), totals])


def describe(frame: Frame) -> dict[str, Any]:
    """The frame's fields, with each array as its type and shape."""
    fields = {
        name: {"dtype": value.dtype.name, "shape": value.shape} if isinstance(value, np.ndarray) else value
        for name, value in _fields(frame)
    }
    return dict(json_safe({"kind": contents(frame)[0][0], **fields}))


def frame_text(frame: Frame) -> str:
    fields = [
        f"{name}={value.dtype.name}{list(value.shape)}"
        if isinstance(value, np.ndarray)
        else f"{name}={value!r}"
        for name, value in _fields(frame)
    ]
    return " ".join([contents(frame)[0][0], *fields])


def save_frames(path: Path, frames: Sequence[Frame]) -> None:
    """Field `power` of the first frame is stored as "0.power", and so on."""
    arrays: dict[str, Any] = {
        f"{number}.{name}": value
        for number, frame in enumerate(frames)
        for name, value in _fields(frame)
        if value is not None
    }
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, format_version=TAP_VERSION, **arrays)


def _fields(record: Frame | Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    table = {**record.stamp, **contents(record)[1]} if isinstance(record, Frame) else record
    for name, value in table.items():
        if isinstance(value, Frame | Mapping):
            yield from _fields(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligns = ["<" if index == 0 or not title else ">" for index, title in enumerate(rows[0])]
    return "\n".join(
        "  ".join(
            f"{cell:{align}{width}}" for cell, align, width in zip(row, aligns, widths, strict=True)
        ).rstrip()
        for row in rows
    )
