"""Progress on standard error: a bar with the time left, or a line of status."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LOG_EVERY_SECONDS = 30
_QUIET_SECONDS = 5


@contextmanager
def progress_bar(unit: str, enabled: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Yield ``show(completed, total)``. Without a terminal it prints a line now and then."""
    # Decoding imports this module, and should not wait for rich.
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        MofNCompleteColumn,
        Progress,
        TextColumn,
        TimeRemainingColumn,
    )

    console = Console(stderr=True)
    columns = (
        BarColumn(),
        MofNCompleteColumn(),
        TextColumn(unit),
        TimeRemainingColumn(),
        TextColumn("left"),
    )
    with Progress(*columns, console=console, disable=not enabled, redirect_stdout=False) as bar:
        task, logged = bar.add_task(unit, total=None), time.monotonic()

        def show(completed: int, total: int) -> None:
            nonlocal logged
            bar.update(task, completed=completed, total=total)
            if (
                enabled
                and not console.is_terminal
                and time.monotonic() - logged > _LOG_EVERY_SECONDS
            ):
                console.print(bar.get_renderable())
                logged = time.monotonic()

        yield show


_status: ContextVar[Callable[[str], None] | None] = ContextVar("status", default=None)


def report_status(text: str) -> None:
    """Say what a long job is doing, if a :func:`status_line` is listening."""
    if (show := _status.get()) is not None:
        show(text)


@contextmanager
def status_line(enabled: bool) -> Iterator[None]:
    """Show the block's reports on standard error, once it has run for a few seconds."""
    start = shown = time.monotonic()
    live, width = sys.stderr.isatty(), 0

    def show(text: str) -> None:
        nonlocal shown, width
        now = time.monotonic()
        if now - (start if live else shown) > _QUIET_SECONDS:
            line = f"{now - start:.0f} s: {text}"
            print(line.ljust(width) if live else line, end="\r" if live else "\n", file=sys.stderr)
            shown, width = now, len(line)

    token = _status.set(show if enabled else _status.get())
    try:
        yield
    finally:
        _status.reset(token)
        if live and width:
            print(" " * width, end="\r", file=sys.stderr)
