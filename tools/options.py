"""Options that several commands share."""

from typing import Annotated

import typer

FlowgraphName = Annotated[str, typer.Argument(metavar="[FLOWGRAPH]", help="A file, or a shipped name.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting. May be repeated.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
