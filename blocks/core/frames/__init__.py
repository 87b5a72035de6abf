"""The frames that blocks exchange. `base` defines what a frame is."""
