"""Progress on standard error once the work runs long: a bar for people, plain lines for a log."""

import os
import sys
import time
from collections.abc import Iterable, Iterator, Sized
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
inside_task = ContextVar("inside_task", default=False)

# Set for a notebook's kernel when what it prints is passed on to a log.
TO_LOG = "AKMLIB_LOG"
FIRST_LINE, LONGEST_SILENCE = 5.0, 300.0  # seconds


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
    if inside_task.get():
        return items  # The progress of the tasks themselves says enough.
    if is_watched():
        from tqdm import tqdm

        return tqdm(items, label, total, leave=False, delay=2, position=0, file=sys.stderr)
    return _logged(items, Log(label, len(items) if isinstance(items, Sized) else total))


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook, which can redraw a line."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return not os.environ.get(TO_LOG)
    return sys.stderr is not None and sys.stderr.isatty()


class Log:
    """Counts steps, and prints a line at intervals that double."""

    def __init__(self, label: str, total: int | None) -> None:
        self.label, self.total, self.done = label, total, 0
        self.start, self.due = time.monotonic(), FIRST_LINE

    def step(self) -> None:
        self.done += 1
        if (elapsed := time.monotonic() - self.start) >= self.due:
            self.due = elapsed + min(elapsed, LONGEST_SILENCE)
            count = f"{self.done:,} of {self.total:,}" if self.total else f"step {self.done:,}"
            print(f"{self.label}: {count} after {elapsed:,.0f} s", file=sys.stderr, flush=True)


def _logged(items: Iterable[Item], log: Log) -> Iterator[Item]:
    for item in items:
        yield item
        log.step()
