"""The blocks, flowgraph and scenario of the experiment `angles`."""
