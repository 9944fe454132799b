"""Delay Ctrl-C and similar signals until a run is at a point where it can stop cleanly."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_ENDING = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


@contextmanager
def deferred_signals() -> Iterator[Callable[[], None]]:
    """Gives a function that raises if a signal has come. A second Ctrl-C does not wait for it."""
    received: list[int] = []

    def heed() -> None:
        if received[:1] == [signal.SIGINT]:
            raise KeyboardInterrupt
        if received:
            raise SystemExit(128 + received[0])

    def note(number: int, _: object) -> None:
        received.append(number)
        if received.count(signal.SIGINT) > 1:
            raise KeyboardInterrupt

    before = {}
    if threading.current_thread() is threading.main_thread():
        for number in _ENDING:
            # A handler of the user's own stays, and so does nohup's.
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                before[number] = signal.signal(number, note)
    try:
        yield heed
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    heed()
