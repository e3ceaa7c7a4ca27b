"""A progress bar with the time left, on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

_LOG_EVERY_SECONDS = 30


@contextmanager
def progress_bar(unit: str, enabled: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Yield ``show(completed, total)``. Without a terminal it prints a line now and then."""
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
