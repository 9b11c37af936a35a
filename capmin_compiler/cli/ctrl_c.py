"""Makes sure that one Ctrl-C stops a command, whenever it is pressed.

Python raises KeyboardInterrupt at whichever line is running, and that goes wrong in two places. In
a finaliser, such as a weak reference's callback, the exception is dropped and the command goes on.
In the module `threading`, it can leave a lock held, and the command then hangs. A simulation of
many chips passes through both hundreds of times a second. In those places, the interrupt is
therefore tried again a moment later.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_RETRY_SECONDS = 0.01


class _Interrupter:
    """Raises KeyboardInterrupt where that is safe, and otherwise sets a timer to try again."""

    def __init__(self) -> None:
        self.was_pressed = False
        self._last_place: tuple[FrameType, int] | None = None
        self.usual_hook = sys.unraisablehook

    def on_signal(self, _number: int, frame: FrameType | None) -> None:
        """Handle Ctrl-C, or the timer of a retry."""
        self.was_pressed = True
        if frame and frame.f_globals is vars(threading):
            place = (frame, frame.f_lasti)
            # A thread that has not moved since the last try is waiting, and that may be cut short.
            if place != self._last_place:
                self._last_place = place
                signal.setitimer(signal.ITIMER_REAL, _RETRY_SECONDS)
                return
        raise KeyboardInterrupt

    def on_dropped(self, dropped: "sys.UnraisableHookArgs") -> None:
        """Handle an exception that was raised in a finaliser."""
        if dropped.exc_type is KeyboardInterrupt:
            signal.setitimer(signal.ITIMER_REAL, _RETRY_SECONDS)
        else:
            self.usual_hook(dropped)


@contextmanager
def reliable_ctrl_c() -> Iterator[None]:
    """End the block with KeyboardInterrupt if Ctrl-C is pressed in it.

    That also holds if the block fails before a retry, as it does when the same Ctrl-C stops
    ngspice. Nothing changes on Windows, which has no such timer, outside the main thread, or if the
    caller ignores or handles Ctrl-C itself.
    """
    if (
        not hasattr(signal, "setitimer")
        or threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    interrupter = _Interrupter()
    usual_alarm = signal.signal(signal.SIGALRM, interrupter.on_signal)
    signal.signal(signal.SIGINT, interrupter.on_signal)
    sys.unraisablehook = interrupter.on_dropped
    try:
        yield
    finally:
        if interrupter.was_pressed:
            signal.setitimer(signal.ITIMER_REAL, 0)
        sys.unraisablehook = interrupter.usual_hook
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGALRM, usual_alarm)
        if interrupter.was_pressed:
            raise KeyboardInterrupt
