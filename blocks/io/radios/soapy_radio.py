"""A multi-channel receive stream through SoapySDR's Python binding."""

import sys
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scattermap.blocks.core.errors import InputError, RunError

START_DELAY_NS = 200_000_000
_PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"
# The binding comes with the operating system, so a virtual environment does not see it.
SYSTEM_FOLDERS = (
    f"/usr/local/lib/{_PYTHON}/dist-packages",
    f"/usr/local/lib/{_PYTHON}/site-packages",
    "/usr/lib/python3/dist-packages",
    f"/usr/lib64/{_PYTHON}/site-packages",
    f"/usr/lib/{_PYTHON}/site-packages",
    f"/opt/homebrew/lib/{_PYTHON}/site-packages",
)


def binding() -> Any:
    """The SoapySDR module, from this environment or else from the system's packages."""
    found = [folder for folder in SYSTEM_FOLDERS if Path(folder, "SoapySDR.py").exists()]
    sys.path.extend(found)
    try:
        return import_module("SoapySDR")
    except ImportError as error:
        if found:
            raise InputError(
                f"the SoapySDR binding in {found[0]} does not load in {_PYTHON} ({error}): "
                "make the environment with the system's Python (make PYTHON=/usr/bin/python3)"
            ) from None
        raise InputError(
            "SoapySDR's Python binding is not installed (Debian: python3-soapysdr), or not on PYTHONPATH"
        ) from None
    finally:
        del sys.path[len(sys.path) - len(found) :]


class Reading(NamedTuple):
    length: int
    time_ns: int | None = None
    """The radio's time at the first sample."""
    lost: bool = False
    """Samples were lost after these."""


class Radio:
    def __init__(self, device: str, channels: list[int]) -> None:
        self._soapy, self._name, self._channels = binding(), device, channels
        self._stream = None
        try:
            self._device = self._soapy.Device(device)
        except RuntimeError as error:
            raise InputError(
                f"cannot open the radio '{device}' ({error}): is it attached, and its driver installed?"
            ) from None
        available = self._device.getNumChannels(self._soapy.SOAPY_SDR_RX)
        if max(channels) >= available:
            self.close()
            raise InputError(
                f"the radio '{device}' has {available} receive channels, but {max(channels) + 1} are needed: "
                "set system.antennas to its channel count"
            )

    def tune(self, setting: str, value: float | str) -> None:
        """Call the driver's setSETTING on every channel."""
        try:
            for channel in self._channels:
                getattr(self._device, f"set{setting}")(self._soapy.SOAPY_SDR_RX, channel, value)
        except (RuntimeError, ValueError) as error:
            raise InputError(f"the radio '{self._name}' refuses {setting} = {value}: {error}") from None

    def sample_rate(self) -> float:
        """The rate that the driver settled on; 0 if it does not say."""
        return self._device.getSampleRate(self._soapy.SOAPY_SDR_RX, self._channels[0])

    def activate(self) -> None:
        soapy, device = self._soapy, self._device
        try:
            self._stream = device.setupStream(soapy.SOAPY_SDR_RX, soapy.SOAPY_SDR_CF32, self._channels)
            status = soapy.SOAPY_SDR_NOT_SUPPORTED
            if device.hasHardwareTime():  # Channels start together only on a timed command.
                start = device.getHardwareTime() + START_DELAY_NS
                status = device.activateStream(self._stream, soapy.SOAPY_SDR_HAS_TIME, start)
            if status == soapy.SOAPY_SDR_NOT_SUPPORTED:
                status = device.activateStream(self._stream)
        except (RuntimeError, ValueError) as error:
            raise InputError(f"the radio '{self._name}' cannot stream these channels: {error}") from None
        if status:
            raise RunError(f"the radio '{self._name}' did not start: {soapy.errToStr(status)}")

    def read(self, buffer: np.ndarray, wait_s: float) -> Reading:
        """Fill the start of (channel, time) complex64. The driver gets bare pointers to its rows."""
        soapy = self._soapy
        result = self._device.readStream(
            self._stream, list(buffer), buffer.shape[1], timeoutUs=int(1e6 * wait_s)
        )
        if result.ret >= 0:
            time_ns = result.timeNs if result.flags & soapy.SOAPY_SDR_HAS_TIME else None
            return Reading(result.ret, time_ns, bool(result.flags & soapy.SOAPY_SDR_END_ABRUPT))
        if result.ret in (soapy.SOAPY_SDR_TIMEOUT, soapy.SOAPY_SDR_OVERFLOW, soapy.SOAPY_SDR_CORRUPTION):
            return Reading(0, lost=result.ret != soapy.SOAPY_SDR_TIMEOUT)
        raise RunError(f"the radio '{self._name}' failed while streaming: {soapy.errToStr(result.ret)}")

    def close(self) -> None:
        if self._stream is not None:
            self._device.deactivateStream(self._stream)
            self._device.closeStream(self._stream)
        self._device.close()
