"""Signals that ask a run to stop. Needs no MPI, so it can listen before the stack has loaded."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_STOPPING = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
# A launcher may deliver one Ctrl-C twice: directly, and through the process group.
_ECHO_SECONDS = 1.0

_first: tuple[int, float] | None = None
_listeners = 0


def received() -> int:
    """The number of the first signal that this process got while `listening`, or 0."""
    return _first[0] if _first else 0


def _note(number: int, frame: FrameType | None) -> None:
    global _first
    if _first is None:
        _first = number, time.monotonic()
    elif number == signal.SIGINT and time.monotonic() - _first[1] > _ECHO_SECONDS:
        raise KeyboardInterrupt


@contextmanager
def listening() -> Iterator[None]:
    """Note the signals instead of dying of them; a second Ctrl-C still interrupts. May nest."""
    global _first, _listeners
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.signal(number, _note) for number in _STOPPING}
    _listeners += 1
    try:
        yield
    finally:
        _listeners -= 1
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if not _listeners:
            _first = None


@contextmanager
def listening_afterwards() -> Iterator[None]:
    """Hold the signals back during the block, and then note them until the program ends.

    It is for loading the stack, since MPI and PETSc take some of them for themselves.
    """
    global _listeners
    signal.pthread_sigmask(signal.SIG_BLOCK, _STOPPING)
    try:
        yield
    finally:
        _listeners += 1
        for number in _STOPPING:
            signal.signal(number, _note)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPPING)
