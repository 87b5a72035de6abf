"""Recordings of OFDM: channel estimates, and 5G resource grids and streams."""
