"""The live dashboard: `with serve(chain) as url`."""

from scattermap.tools.dashboard.server import serve

__all__ = ["serve"]
