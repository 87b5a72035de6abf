"""The table of paths: refinement off the grid, and the checks on it."""
