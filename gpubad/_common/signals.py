"""The signals that ask a command to end."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def endings() -> list[int]:
    """Under nohup, a closed terminal is not meant to end it."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    return [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]


@contextmanager
def handled_by(handler: Callable[[int, object], None], ctrl_c: bool = False) -> Iterator[None]:
    numbers = endings() + [signal.SIGINT] * ctrl_c
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)
