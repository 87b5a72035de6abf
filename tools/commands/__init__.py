"""One module for each command: its `command` function, or its typer `app`."""
