"""Ctrl-C ends the command with one word, after its temporary files are gone."""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_STATUS = 128 + signal.SIGINT


class _Interrupted(BaseException):
    """Unlike KeyboardInterrupt, this passes click by."""


@contextlib.contextmanager
def quiet_interrupt() -> Iterator[None]:
    # A shell's background job ignores the signal, and only the main thread may handle it.
    ignored = signal.getsignal(signal.SIGINT) in (signal.SIG_IGN, None)
    if ignored or threading.current_thread() is not threading.main_thread():
        yield
        return
    pressed = False

    def stop(*_: object) -> None:
        nonlocal pressed
        pressed = True
        raise _Interrupted

    def try_again(unraisable: Any) -> None:
        """Python prints and drops what a finaliser or a collector's callback raises."""
        if pressed:
            threading.Timer(0.01, _thread.interrupt_main).start()
        else:
            old_hook(unraisable)

    old_hook, sys.unraisablehook = sys.unraisablehook, try_again
    old_handler = signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, old_handler)
        sys.unraisablehook = old_hook
        if pressed:  # whatever a library has made of the exception on its way up
            print("\nInterrupted.", file=sys.stderr)
            sys.exit(_STATUS)
