"""Blocks between the antennas and the scan: calibration, framing and the analog stage."""
