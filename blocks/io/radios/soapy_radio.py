"""A multi-channel receive stream through SoapySDR's Python binding."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scattermap.blocks.core.errors import InputError, RunError, suggest

# Long enough for the command to reach every board before it is due.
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
        with self._refusal(setting, value):
            for channel in self._channels:
                getattr(self._device, f"set{setting}")(self._soapy.SOAPY_SDR_RX, channel, value)

    def switch(self, mode: str, on: bool) -> bool:
        """Turn an automatic mode, such as GainMode, on or off. False if the driver has no such mode."""
        with self._refusal(mode, on):
            has_mode = bool(getattr(self._device, f"has{mode}")(self._soapy.SOAPY_SDR_RX, self._channels[0]))
        if has_mode:
            self.tune(mode, on)
        return has_mode

    def choose_source(self, kind: str, name: str) -> None:
        """`kind` is Clock or Time."""
        with self._refusal(f"{kind}Source", name):
            offered = getattr(self._device, f"list{kind}Sources")()
            if offered and name not in offered:
                raise ValueError(suggest(name, offered))
            getattr(self._device, f"set{kind}Source")(name)
            # Several boards count from one instant only if their time is set on the same pulse.
            if kind == "Time" and name not in ("none", "internal") and self._device.hasHardwareTime("PPS"):
                self._device.setHardwareTime(0, "UNKNOWN_PPS")

    def settled(self, setting: str) -> float:
        """The value that the driver chose, by its getSETTING; 0 if it does not say."""
        try:
            return float(getattr(self._device, f"get{setting}")(self._soapy.SOAPY_SDR_RX, self._channels[0]))
        except RuntimeError:
            return 0.0

    @contextmanager
    def _refusal(self, setting: str, value: object) -> Iterator[None]:
        try:
            yield
        except (RuntimeError, ValueError) as error:
            raise InputError(f"the radio '{self._name}' refuses {setting} = {value}: {error}") from None

    def activate(self, stream_args: str) -> None:
        soapy, device = self._soapy, self._device
        try:
            args = dict(soapy.KwargsFromString(stream_args))
            offered = {each.key for each in device.getStreamArgsInfo(soapy.SOAPY_SDR_RX, self._channels[0])}
            if (
                "alignPhase" in offered and len(self._channels) > 1
            ):  # LimeSDR's channels need it to be coherent.
                args.setdefault("alignPhase", "true")
            self._stream = device.setupStream(soapy.SOAPY_SDR_RX, soapy.SOAPY_SDR_CF32, self._channels, args)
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
