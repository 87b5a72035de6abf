"""Describing a flowgraph, and checking it before anything starts."""
