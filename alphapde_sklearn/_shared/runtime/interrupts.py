"""Keep Ctrl-C working around code that swallows it, or that it would leave broken."""

import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from types import FrameType


@contextmanager
def _catching(*, at_once: bool) -> Iterator[None]:
    """Raise the block's first KeyboardInterrupt at its end, and perhaps also `at_once`."""
    previous = signal.getsignal(signal.SIGINT)
    if not callable(previous) or threading.current_thread() is not threading.main_thread():
        yield
        return
    raised: list[KeyboardInterrupt] = []

    def handler(number: int, frame: FrameType | None) -> None:
        try:
            previous(number, frame)
        except KeyboardInterrupt as interrupt:
            raised.append(interrupt)
            if at_once or len(raised) > 1:
                raise

    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if raised:
        raise raised[0]


def interruptible() -> AbstractContextManager[None]:
    """Raise a KeyboardInterrupt again if the block caught it, as ``MLPRegressor`` does."""
    return _catching(at_once=True)


def uninterrupted() -> AbstractContextManager[None]:
    """Put off Ctrl-C until a short block has ended. A second Ctrl-C acts at once."""
    return _catching(at_once=False)
