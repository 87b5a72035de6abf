"""Frames of samples as the (time, channel) rows that SigMF and GNU Radio carry."""

import numpy as np

from scattermap.blocks.core.frames import Bursts, FastBursts, Samples, Sweep

SampleFrame = Samples | Bursts | Sweep | FastBursts


def flatten(frame: SampleFrame) -> np.ndarray:
    """(time, channel), with bursts one after another."""
    if isinstance(frame, Samples):
        return frame.samples
    return frame.samples.swapaxes(-1, -2).reshape(-1, frame.samples.shape[-2])


def unflatten(rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The `samples` of that shape which `flatten` turned into `rows`."""
    if len(shape) == 2:
        return rows
    return rows.reshape(*shape[:-2], shape[-1], shape[-2]).swapaxes(-1, -2)
