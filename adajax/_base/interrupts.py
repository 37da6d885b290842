"""Taking Ctrl-C at a moment of one's own choice."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def deferred_interrupts() -> Iterator[threading.Event]:
    """Gives an event that the first Ctrl-C sets. A second raises at once. A user's own handler is left alone."""
    interrupt, usual = threading.Event(), signal.default_int_handler
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is not usual:
        yield interrupt
        return

    def note(*_: Any) -> None:
        signal.signal(signal.SIGINT, usual)
        interrupt.set()

    signal.signal(signal.SIGINT, note)
    try:
        yield interrupt
    finally:
        signal.signal(signal.SIGINT, usual)
