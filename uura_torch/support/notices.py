"""Giving each kind of warning once per call or stream, in any thread."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from uura_torch.errors import UuraWarning

# `warnings.catch_warnings` swaps state that all threads share; a context variable does not.
_collected: ContextVar[list[UuraWarning] | None] = ContextVar("notices", default=None)
_OURS = ("uura_torch", "contextlib")


def _callers_level() -> int:
    """The ``stacklevel``, for the function that asks, of the first caller outside this package."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        level, frame = level + 1, frame.f_back
    return level


def notify(notice: UuraWarning | None) -> None:
    """Warn, or hand the warning to the innermost :func:`collect`."""
    if notice is None:
        return
    if (collected := _collected.get()) is None:
        warnings.warn(notice, stacklevel=_callers_level())
    else:
        collected.append(notice)


@contextmanager
def collect() -> Iterator[list[UuraWarning]]:
    """Gather the block's notices in a list, and do not show them."""
    collected: list[UuraWarning] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


@contextmanager
def warn_once(warned: set[type[Warning]]) -> Iterator[None]:
    """Pass on only the first notice of each kind that is not in ``warned``, and add it there."""
    with collect() as collected:
        yield
    for notice in collected:
        if type(notice) not in warned:
            warned.add(type(notice))
            notify(notice)
