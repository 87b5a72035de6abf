"""The antennas' positions in SigMF's `spatial` extension. Its axes are ours: x is boresight and z is up."""

from contextlib import suppress
from typing import Any

import numpy as np

from scattermap.blocks.dsp.array.geometry import Array
from scattermap.blocks.io.recordings.recorded_system import LIGHT_MPS, Geometry
from scattermap.blocks.io.recordings.sigmf_dataset import Dataset
from scattermap.blocks.io.recordings.streams import Stream


def geometry_fields(array: Array, carrier_hz: float) -> dict[str, Any]:
    """For a capture. The extension has metres, so it needs the carrier."""
    if array.is_measured or not carrier_hz:
        return {}
    points = (array.positions * LIGHT_MPS / carrier_hz).tolist()
    return {"spatial:element_geometry": [{"point": point} for point in points]}


def read_geometry(datasets: list[Dataset], stream: Stream, notes: list[str]) -> Geometry | None:
    carrier = stream.runs[0].carrier_hz
    # A recorder's own table needs no carrier, and also holds the polarisations.
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        system = datasets[0].fields["scattermap:system"]
        if not system.get("array") and system["antennas"] == stream.channels:
            return Geometry(np.outer(np.arange(stream.channels), [0, system["spacing"], 0]), False, carrier)
        table = np.array(system["array"], float)
        if table.shape == (stream.channels, 4):
            return Geometry(table, False, carrier)
    positions = _positions(datasets, notes)
    return None if positions is None else Geometry(positions, True, carrier)


def _positions(datasets: list[Dataset], notes: list[str]) -> np.ndarray | None:
    """(channel, 3) in metres, for the channels of all `datasets` in turn; None unless all are known."""
    if not any(dataset.geometry for dataset in datasets):
        return None
    elements: list[Any] = []
    try:
        for dataset in datasets:
            count, first = dataset.header.channels, dataset.header.channel_index
            # A recording lists either its own elements or those of the whole array.
            first = 0 if len(dataset.geometry) == count else len(elements) if first is None else first
            elements += [dataset.geometry[first + channel] for channel in range(count)]
        if any(element.get("unknown") for element in elements):
            return None
        positions = np.array([element["point"] for element in elements], float)
    except (TypeError, KeyError, IndexError, ValueError, AttributeError):
        positions = np.empty(0)
    if positions.shape != (len(elements), 3) or not np.isfinite(positions).all():
        notes.append(
            f"{datasets[0].name}: spatial:element_geometry does not give a point [x, y, z] for each channel, "
            "so it is not used"
        )
        return None
    return positions
