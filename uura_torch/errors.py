"""The errors and the warnings that the library raises on purpose."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """An argument, file or config cannot be used. The message names the cause."""


class LimitError(InputError):
    """The input is valid, but too large for a limit or for the memory that is free."""


class WorkerError(RuntimeError):
    """A sweep lost its workers. What was finished is kept."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped a training run, whose state was saved."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


class UuraWarning(UserWarning):
    """Base class of every warning from this library."""


class StitchingWarning(UuraWarning):
    """The users are too much alike for the chosen decoder to tell them apart."""


class LoadWarning(StitchingWarning):
    """The frame holds more users than the decoder can tell apart at their power."""


class ConvergenceWarning(UuraWarning):
    """A solver or search stopped at a limit, not at a solution."""


class ModelWarning(UuraWarning):
    """The signal model does not fit the data. The message names the likely remedy."""


class SignalWarning(ModelWarning):
    """A recording holds a signal that cannot be decoded as it was described."""

    def __init__(self, message: str, start: int | None = None) -> None:
        super().__init__(message)
        self.start = start


class RangeWarning(UuraWarning):
    """The input lies outside a checkpoint's training range or outside double precision."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Build the error for a misspelt name, with the closest known name as a suggestion."""
    names = sorted(known)
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f"did you mean {close[0]!r}? " if close else ""
    return InputError(f"unknown {kind} {name!r}; {hint}choose from: {', '.join(names) or 'none'}")
