import json
import os
import platform
import time
from typing import Annotated, Any

import typer

from scattermap.blocks.core.errors import InputError, suggest
from scattermap.tools.options import AsJson

FORMAT_VERSION = 1


def command(
    only: Annotated[
        list[str] | None, typer.Option(metavar="SECTION", help="Run this section. May be repeated.")
    ] = None,
    seconds: Annotated[float, typer.Option(min=0.1, max=3600, help="How long each timed run lasts.")] = 4.0,
    as_json: AsJson = False,
) -> None:
    """Measure speed and memory beside their baselines. It takes about five minutes, on an idle machine."""
    from threadpoolctl import threadpool_limits

    from scattermap.tools.bench.sections import SECTIONS

    for name in only or ():
        if name not in SECTIONS:
            raise InputError(f"--only: unknown section '{name}'; {suggest(name, SECTIONS)}")
    machine = {"cores": os.cpu_count(), "processor": platform.machine(), "python": platform.python_version()}
    report: dict[str, Any] = {"version": FORMAT_VERSION, "machine": machine, "targets": {}, "missed": []}
    report["seconds"] = {}
    for name in only or SECTIONS:
        began = time.monotonic()
        with threadpool_limits(1):
            figures = list(SECTIONS[name](seconds))
        report["seconds"][name] = time.monotonic() - began
        report[name] = {each.name: each.value for each in figures} or None
        report["targets"] |= {f"{name}.{each.name}": each.target for each in figures if each.target}
        report["missed"] += [f"{name}.{each.name}" for each in figures if not each.met]
        if not as_json:
            print(name if figures else f"{name}: skipped, as it is not installed")
            for each in figures:
                verdict = each.target and f"{'met' if each.met else 'MISSED':6}  {each.target}"
                print(
                    f"  {each.name:36} {each.value:10.{0 if each.value >= 1000 else 2}f}  {verdict}".rstrip(),
                    flush=True,
                )
    if as_json:
        print(json.dumps(report))
