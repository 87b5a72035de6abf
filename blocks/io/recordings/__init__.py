"""Recordings of samples and of frames, in every format that is read."""
