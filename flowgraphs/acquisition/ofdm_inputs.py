"""What `acquire` is given with --csi or --srs."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from os import PathLike, fspath
from typing import Any, TypeAlias

import numpy as np

from scattermap.blocks import InputError
from scattermap.blocks.core.files.array_files import SUFFIXES
from scattermap.blocks.io.ofdm.estimates import StoredEstimates
from scattermap.blocks.io.ofdm.opening import OfdmRecording, known_antennas, whole_sweeps
from scattermap.blocks.io.ofdm.options import OfdmFileOptions
from scattermap.flowgraphs.acquisition.inputs import Data, Inputs, Overrides, files_or_array, path_or_array
from scattermap.flowgraphs.engine.graph.flowgraph import Flowgraph

Srs: TypeAlias = str | PathLike[str] | Mapping[str, Any]

# The ray fit remembers five sweeps. A recording that fits in those is not cut to whole sweeps, but is one.
_REMEMBERED_SWEEPS = 5


class OfdmInputs(Inputs):
    """Channel estimates, or with `srs` an uplink. Either becomes bursts here, a stream too."""

    port = "bursts"

    def __init__(
        self,
        graph: Flowgraph,
        overrides: Overrides,
        recording: Data | Sequence[str | PathLike[str]],
        srs: Srs | None,
        fast: Data | None,
        files: ExitStack,
    ) -> None:
        super().__init__(graph, overrides, fast)
        table = self._table
        if key := next(iter(self._fixed & {"pilots", "srs", "burst_length", "fast_length"}), None):
            raise InputError(f"system.{key}: with {'--srs' if srs else '--csi'}, that follows from the input")
        if keys := overrides.keys_of("framer"):
            hint = (
                f"use source.{keys[0]}"
                if keys[0] in OfdmFileOptions.model_fields
                else "it is for pilots of chips"
            )
            raise InputError(f"framer.{keys[0]}: {hint}")
        for key in {"users", "payload", "subcarriers"} - self._fixed:
            table.pop(key, None)
        stored = files_or_array(recording)
        # Only raw samples need the flowgraph's count of antennas.
        has_shape = isinstance(stored, np.ndarray) or getattr(stored, "suffix", "").lower() in SUFFIXES
        if has_shape and "antennas" not in self._fixed:
            table.pop("antennas", None)
        table["srs"] = "" if srs is None else dict(srs) if isinstance(srs, Mapping) else fspath(srs)
        source = graph.blocks.get("source")
        written = source.params if source and source.type == "ofdm_recording" else {}
        options = overrides.options(
            OfdmFileOptions, "source", {k: v for k, v in written.items() if k != "path"}
        )
        self._opened = opened = OfdmRecording(
            stored, options, table, known_antennas(table), files, self.notes, roomy=True
        )
        if "taps" in self._fixed and "delay_window" not in table:
            opened.limit_taps(self._size("taps"))
        table.update(opened.implied | table)
        bursts, size = opened.bursts(), self._size("search_bursts") or 1
        if bursts.shape[0] < size or (bursts.shape[0] % size and bursts.shape[0] < _REMEMBERED_SWEEPS * size):
            table["search_bursts"] = size = bursts.shape[0]
        self.recording = whole_sweeps(bursts, size)
        self._prefer("chains", min(self._size("chains"), bursts.shape[1]))
        self._fast: StoredEstimates | None = None
        if fast is not None:
            inherited = options.model_dump(
                include={"axes", "datatype", "max_offset", "swap_iq", "channel_order"}
            )
            self._fast, self.fast = opened.fast(
                path_or_array(fast), overrides.options(OfdmFileOptions, "fast", inherited)
            )
            table["fast_bursts"] = max(min(self._size("fast_bursts"), self.fast.shape[0]), 1)
        self._checked_system()

    def as_stored(self, response: np.ndarray, first: int) -> np.ndarray:
        return self._fast.as_stored(self._opened.sounding, response, first) if self._fast else response

    def describe(self) -> str:
        sounding, stored = self._opened.sounding, self._opened.stored
        text = f"{sounding.subcarriers} subcarrier{'s' * (sounding.subcarriers > 1)}"
        if isinstance(stored, StoredEstimates):
            return text + ", each estimate's timing error taken out" * stored.aligned
        if stored.synchronizer:
            text += f", carrier offset {stored.synchronizer.offset_hz:.0f} Hz"
        return text
