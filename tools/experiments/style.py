"""What all plots of an experiment share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from scattermap.blocks.core.files.atomic import replacing

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    # Names are the user's text, whatever signs they hold.
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
}


@contextmanager
def drawing(paths: Sequence[Path], width: float, height: float) -> Iterator[Figure]:
    """A figure of that size in inches, which is then saved under each of `paths`."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(width, height), dpi=160, layout="constrained")
        yield figure
        for path in paths:
            with replacing(path) as scratch:
                figure.savefig(scratch)
