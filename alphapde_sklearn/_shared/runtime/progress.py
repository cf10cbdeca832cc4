"""Progress with the time left: tqdm's bar if it is installed, else plain lines."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

# Seconds between plain reports: a line that rewrites itself can afford more than a log file.
_INTERACTIVE_PAUSE, _LOG_PAUSE = 0.2, 5.0


def track(items: Iterable[T], total: int, label: str | None) -> Iterator[T]:
    """Yield the items, showing progress on stderr unless the label is None."""
    if label is None:
        yield from items
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        yield from _track_plainly(items, total, label)
    else:
        layout = "{l_bar}{bar}| {n_fmt}/{total_fmt}, {elapsed} elapsed, {remaining} left"
        yield from tqdm(items, total=total, desc=label, bar_format=layout)


def _track_plainly(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    pause = _INTERACTIVE_PAUSE if interactive else _LOG_PAUSE
    start, shown = time.monotonic(), -float("inf")
    print(f"{label}: 0/{total}", end="\r" if interactive else "\n", file=sys.stderr, flush=True)
    for done, item in enumerate(items, 1):
        yield item
        elapsed = time.monotonic() - start
        if done == total or elapsed - shown >= pause:
            left = elapsed * (total - done) / done
            line = f"{label}: {done}/{total}, {elapsed:.0f} s elapsed, {left:.0f} s left  "
            end = "\r" if interactive and done < total else "\n"
            print(line, end=end, file=sys.stderr, flush=True)
            shown = elapsed
