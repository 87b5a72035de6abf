"""Options that several commands share."""

from typing import Annotated

import typer

FlowgraphName = Annotated[str, typer.Argument(metavar="[FLOWGRAPH]", help="A file, or a shipped name.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting. May be repeated.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Trials = Annotated[int | None, typer.Option(min=1, help="Trials at each point, in place of the file's.")]
Workers = Annotated[int | None, typer.Option(min=1, max=1024, help="Local processes; one a core if unset.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run the trials on this Dask cluster.")
]
Fresh = Annotated[bool, typer.Option("--fresh", help="Run again the trials that the folder already holds.")]
