"""Fills numba's cache once before the workers start, in a process of its own."""

from contextlib import suppress

from scattermap.blocks import System
from scattermap.blocks.dsp.kernel_cache import note_warm
from scattermap.flowgraphs.engine.runtime import messages  # noqa: F401  Defines the roles that are unpacked.
from scattermap.flowgraphs.engine.supervision.spawning import settle_in

if __name__ == "__main__":
    system, roles = settle_in()
    warmed = []
    for role in roles:
        with suppress(Exception):  # Errors are left for the workers to find.
            role.build(System.parse(system)).warm_up()
            warmed.append(role.type)
    note_warm(warmed)
