"""What every block stands on: Block, the frames, System, settings, errors and the wire format."""
