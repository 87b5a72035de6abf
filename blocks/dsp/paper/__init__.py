"""The mathematics of the `paper` receiver."""
