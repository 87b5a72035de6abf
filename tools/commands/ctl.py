import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scattermap.tools.options import AsJson, Overrides

if TYPE_CHECKING:
    from scattermap.flowgraphs import Change, Remote

app = typer.Typer(help="Watch and change a running chain.", no_args_is_help=True)

Pid = Annotated[int | None, typer.Option(help="The process of the run, if you have several.")]


@app.command()
def status(pid: Pid = None, as_json: AsJson = False) -> None:
    """Show each block's rate, load, queue and losses."""
    from scattermap.tools.control_text import status_text

    current = _connect(pid).status()
    print(json.dumps(current) if as_json else status_text(current))


@app.command()
def params(pid: Pid = None, as_json: AsJson = False) -> None:
    """Show the current value of every parameter."""
    tables = _connect(pid).params()
    if as_json:
        print(json.dumps(tables, default=str))
        return
    for name, table in tables.items():
        for key, value in table.items():
            print(f"{name}.{key}={json.dumps(value, default=str)}")


@app.command("set")
def set_parameter(
    setting: Annotated[str, typer.Argument(metavar="KEY=VALUE", help="For example source.snr_db=10.")],
    pid: Pid = None,
    as_json: AsJson = False,
) -> None:
    """Change a parameter between two frames."""
    _confirm(setting, _connect(pid).override(setting), as_json)


@app.command()
def replace(
    block: Annotated[str, typer.Argument(help="The running block's name.")],
    kind: Annotated[
        str, typer.Argument(metavar="TYPE", help="A shipped name, module:Class or file.py:Class.")
    ],
    overrides: Overrides = None,
    pid: Pid = None,
    as_json: AsJson = False,
) -> None:
    """Swap a block for another at the start of a sweep. --set gives the new block's parameters."""
    settings = [text.removeprefix(f"{block}.") for text in overrides or ()]
    _confirm(f"{block}.type={kind}", _connect(pid).replace(block, kind, *settings), as_json)


@app.command()
def tap(
    edge: Annotated[str, typer.Argument(metavar="BLOCK.PORT", help="An output, for example detector.map.")],
    count: Annotated[int, typer.Option(min=1, help="How many frames in a row.")] = 1,
    out: Annotated[Path | None, typer.Option(help="Save their fields in this .npz file.")] = None,
    timeout: Annotated[float, typer.Option(min=0, max=86400, help="Seconds to wait for them.")] = 10.0,
    pid: Pid = None,
    as_json: AsJson = False,
) -> None:
    """Show or save the next frames on an edge, without taking them from the chain."""
    from scattermap.blocks import RunError
    from scattermap.tools.control_text import describe, frame_text, save_frames

    frames = _connect(pid).tap(edge, count, timeout)
    if frames:
        print(json.dumps(list(map(describe, frames))) if as_json else "\n".join(map(frame_text, frames)))
    if out and frames:
        save_frames(out, frames)
    if len(frames) < count:
        raise RunError(f"{edge}: {len(frames)} of {count} frames came within the limits of time and size")


@app.command()
def stop(pid: Pid = None) -> None:
    """Drain the chain and end its run, as Ctrl-C does."""
    _connect(pid).stop()


def _connect(pid: int | None) -> "Remote":
    from scattermap.flowgraphs import connect

    return connect(pid)


def _confirm(what: str, change: "Change", as_json: bool) -> None:
    # A block that works on a stream has sent frames, but no sweeps.
    since = f"its chunk {change.frame}" if change.frame and not change.sweep else f"sweep {change.sweep}"
    print(json.dumps(change._asdict()) if as_json else f"{what} holds from {since}")
