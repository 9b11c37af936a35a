"""Makes Ctrl-C stop a command in two places where Python's own handling of it fails.

Python raises KeyboardInterrupt at whichever line is running. In a finaliser, such as a weak
reference's callback, the exception is dropped and the command goes on. In the module `threading`,
it can leave a lock held, and the command then hangs. A simulation of many chips passes through both
hundreds of times a second. In those places, a timer therefore repeats the interrupt a moment later.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_RETRY_SECONDS = 0.002
_MOST_RETRIES = 20
"""Code that is still in `threading` after so many retries is waiting, and safe to interrupt."""


class _Interrupter:
    """Raises KeyboardInterrupt where that is safe, and otherwise sets a timer to try again."""

    def __init__(self) -> None:
        self.was_pressed = False
        self._retries = 0
        self._usual_hook = sys.unraisablehook
        self._usual_alarm: Any = signal.getsignal(signal.SIGALRM)

    def install(self) -> None:
        """Start to handle Ctrl-C."""
        signal.signal(signal.SIGINT, self._on_signal)
        sys.unraisablehook = self._on_dropped

    def remove(self) -> None:
        """Cancel any retry, and put back the handlers that were there before."""
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = self._usual_hook
        if self._retries:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, self._usual_alarm)

    def _retry(self) -> None:
        self._retries += 1
        signal.signal(signal.SIGALRM, self._on_signal)
        signal.setitimer(signal.ITIMER_REAL, _RETRY_SECONDS)

    def _on_signal(self, _number: int, frame: FrameType | None) -> None:
        """Handle Ctrl-C, or the timer of a retry."""
        self.was_pressed = True
        module = frame.f_globals.get("__name__") if frame else None
        if module not in ("threading", "signal", __name__) or self._retries >= _MOST_RETRIES:
            raise KeyboardInterrupt
        self._retry()

    def _on_dropped(self, dropped: "sys.UnraisableHookArgs") -> None:
        """Handle an exception that was raised in a finaliser."""
        if dropped.exc_type is KeyboardInterrupt:
            self._retry()
        else:
            self._usual_hook(dropped)


@contextmanager
def reliable_ctrl_c() -> Iterator[None]:
    """End the block with KeyboardInterrupt if Ctrl-C is pressed in it.

    That also holds if the block fails before a retry, as it does when the same Ctrl-C stops
    ngspice. This function does nothing in three cases: on Windows, which has no `setitimer`;
    outside the main thread; and if the caller ignores or handles Ctrl-C itself.
    """
    if (
        not hasattr(signal, "setitimer")
        or threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    interrupter = _Interrupter()
    interrupter.install()
    try:
        yield
    finally:
        interrupter.remove()
        if interrupter.was_pressed:
            raise KeyboardInterrupt
