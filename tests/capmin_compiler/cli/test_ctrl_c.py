import signal
import sys
import threading
import time
import weakref

import pytest

from capmin_compiler.cli.ctrl_c import reliable_ctrl_c

LONG = 20  # seconds, which a test waits only if it fails


@pytest.fixture(autouse=True)
def _as_in_a_terminal():
    """A suite that was started in the background ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def press_in_a_finaliser():
    weakref.finalize(threading.Event(), signal.raise_signal, signal.SIGINT)


def press_in_threading():
    threading.Thread(target=signal.raise_signal, args=[signal.SIGINT]).run()


def poll(seconds):
    for _ in range(200 * seconds):
        threading.Event().wait(0.005)


def finished_steps(*steps):
    """Run the steps until Ctrl-C ends them, and return how many finished."""
    finished = 0
    with pytest.raises(KeyboardInterrupt), reliable_ctrl_c():  # noqa: PT012
        for step in steps:
            step()
            finished += 1
    return finished


def test_ctrl_c_stops_ordinary_code_at_once():
    assert finished_steps(lambda: signal.raise_signal(signal.SIGINT)) == 0


@pytest.mark.parametrize("press", [press_in_a_finaliser, press_in_threading])
@pytest.mark.parametrize("wait", [time.sleep, threading.Event().wait, poll])
def test_ctrl_c_in_an_unsafe_place_stops_the_next_step(press, wait, monkeypatch):
    # The retry must not come before the first step has ended, even on a busy machine.
    monkeypatch.setattr("capmin_compiler.cli.ctrl_c._RETRY_SECONDS", 0.25)
    monkeypatch.setattr("capmin_compiler.cli.ctrl_c._MOST_RETRIES", 2)
    assert finished_steps(press, lambda: wait(LONG)) == 1


def test_an_error_that_follows_ctrl_c_is_not_reported_and_no_retry_is_left():
    hook = sys.unraisablehook
    finished_steps(press_in_threading, lambda: 1 / 0)
    assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert sys.unraisablehook is hook


def test_other_errors_in_finalisers_are_still_reported(monkeypatch):
    reported = []
    monkeypatch.setattr(sys, "unraisablehook", lambda x: reported.append(x.exc_type))
    with reliable_ctrl_c():
        weakref.finalize(threading.Event(), divmod, 1, 0)
    assert reported == [ZeroDivisionError]


def test_the_callers_alarm_is_not_taken_for_ctrl_c():
    rang = []
    before = signal.signal(signal.SIGALRM, lambda *_: rang.append(True))
    with reliable_ctrl_c():
        signal.raise_signal(signal.SIGALRM)
    signal.signal(signal.SIGALRM, before)
    assert rang


def test_a_command_that_was_started_to_ignore_ctrl_c_still_does():
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with reliable_ctrl_c():
        assert signal.getsignal(signal.SIGINT) is signal.SIG_IGN
