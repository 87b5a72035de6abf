"""Tells a hang from slow work: in a call into a block, and in the drain after a stop."""

import ctypes
import os
import sys
import threading
import time
import traceback
from contextlib import suppress

# An idle worker beats at each report, which is a little more often than this.
IDLE_BEAT_S = 0.3
# A call may take this many times as long as the longest recent one, which is forgotten over some 50 calls.
SLOW_CALL_FACTOR, FADE = 5, 0.98
# The limits for a lenient call, such as `start`: long enough to open a radio, and to build large tables.
LENIENT_WAIT_S, LENIENT_WORK_S = 20.0, 120.0
# A drain in which frames keep moving may last this many times `run.drain_s` in all.
DRAIN_FACTOR = 6

_COMPILERS = (f"{os.sep}numba{os.sep}core{os.sep}", "<frozen importlib")


class Heartbeat(ctypes.Structure):
    """Written by a worker and read by its watchdog. A `patient` call may sleep for as long as it likes."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("beats", "in_call", "lenient", "patient")),
        ("longest_s", ctypes.c_double),
    ]

    def enter(self, lenient: bool, patient: bool) -> None:
        self.in_call, self.lenient, self.patient = True, lenient, patient
        self.beats += 1

    def leave(self, took_s: float) -> None:
        self.in_call = self.lenient = self.patient = False
        self.longest_s: float = max(self.longest_s * FADE, took_s)
        self.beats += 1


def vouch(heartbeat: Heartbeat) -> None:
    """From another thread: beat for a main thread that is compiling or importing, which is never a hang."""
    stack = traceback.walk_stack(sys._current_frames()[threading.main_thread().ident or 0])
    if heartbeat.in_call and any(mark in each.f_code.co_filename for each, _ in stack for mark in _COMPILERS):
        heartbeat.beats += 1


def allowed_work_s(heartbeat: Heartbeat, pid: int) -> int:
    """A process's whole CPU seconds, while it is in a call that may take long. Such work is progress."""
    import psutil

    if heartbeat.lenient or heartbeat.patient or heartbeat.longest_s > 1:
        with suppress(psutil.Error):
            return int(sum(psutil.Process(pid).cpu_times()[:2]))
    return 0


class Watchdog:
    """Watches one process from outside. Time that it waits for a core or a disk is not held against it."""

    def __init__(self, heartbeat: Heartbeat, pid: int, hang_s: float) -> None:
        self._heartbeat, self._pid, self._hang_s = heartbeat, pid, hang_s
        self._beats = -1
        self.beat_at = time.monotonic()

    def finds_hang(self, tick_s: float) -> bool:
        """Call it often, with the time since the last call."""
        import psutil

        heartbeat = self._heartbeat
        if heartbeat.beats != self._beats:
            self._beats, self.beat_at = heartbeat.beats, time.monotonic()
            self._asleep_s = self._stopped_s = self._cpu_before = 0.0
        if not self._hang_s or time.monotonic() - self.beat_at < IDLE_BEAT_S:
            return False
        with suppress(psutil.Error):
            process = psutil.Process(self._pid)
            status, cpu_s = process.status(), sum(process.cpu_times()[:2])
            self._cpu_before = self._cpu_before or cpu_s
            self._asleep_s += tick_s * (status == psutil.STATUS_SLEEPING and not heartbeat.patient)
            self._stopped_s += tick_s * (status == psutil.STATUS_STOPPED)
            limit_s = max(self._hang_s, SLOW_CALL_FACTOR * heartbeat.longest_s) - IDLE_BEAT_S
            may_work_long = heartbeat.lenient or heartbeat.patient
            return bool(
                self._stopped_s > max(self._hang_s / 2 - IDLE_BEAT_S, 0)
                or self._asleep_s > max(limit_s, LENIENT_WAIT_S * heartbeat.lenient)
                or cpu_s - self._cpu_before > max(limit_s, LENIENT_WORK_S * may_work_long)
            )
        return False


class DrainWatchdog:
    """Bounds the drain after a stop, whatever `run.hang_s` is and however patient the blocks are."""

    def __init__(self, drain_s: float) -> None:
        self._drain_s, self._progress = drain_s, -1.0
        self._began = self._moved_at = 0.0

    def is_overdue(self, progress: float) -> bool:
        """Call it often once the run is stopping, with a number that changes whenever there is progress."""
        now = time.monotonic()
        self._began = self._began or now
        if progress != self._progress:
            self._progress, self._moved_at = progress, now
        return now > min(self._moved_at + self._drain_s, self._began + DRAIN_FACTOR * self._drain_s)
