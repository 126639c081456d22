"""Warnings that point at the caller's line."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

Caught = list[tuple[str, type[Warning]]]

_PACKAGE = str(Path(__file__).parent)
_collecting: ContextVar[Caught | None] = ContextVar("collecting", default=None)


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the innermost frame outside the package."""
    if (caught := _collecting.get()) is not None:
        caught.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[Caught]:
    """Hold back this thread's warnings, which ``warnings.catch_warnings`` cannot do safely."""
    caught: Caught = []
    token = _collecting.set(caught)
    try:
        yield caught
    finally:
        _collecting.reset(token)
