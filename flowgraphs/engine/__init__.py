"""Checks and runs flowgraphs. docs/engine.md has the map.

Each folder imports only those before it: graph, runtime, net, supervision, control.
"""
