"""A progress bar on standard error that appears only once the work runs long."""

import sys
from collections.abc import Iterable
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
inside_task = ContextVar("inside_task", default=False)


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
    if inside_task.get():
        return items  # The bar of the tasks themselves says enough.
    return tqdm(items, label, total, leave=False, delay=2, position=0, file=sys.stderr)
