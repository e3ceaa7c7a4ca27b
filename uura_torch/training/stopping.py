"""Stopping a run on SIGTERM or Ctrl-C, at the end of a step and with its state saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class StopRequest:
    """A signal to any process of the run, which all of them see through a file."""

    def __init__(self, out: Path) -> None:
        self.path = out / ".stop"

    def number(self) -> int | None:
        """The signal that was received, if any."""
        return int(self.path.read_text() or signal.SIGTERM) if self.path.exists() else None

    def _note(self, number: int, _: Any) -> None:
        self.path.write_text(str(number))

    def listen(self) -> dict[int, Any]:
        """Handle the signals in this process, and return the earlier handlers."""
        if threading.current_thread() is not threading.main_thread():
            return {}
        heard = [number for number in _SIGNALS if signal.getsignal(number) is not signal.SIG_IGN]
        return {number: signal.signal(number, self._note) for number in heard}

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Handle them during the block, which starts and ends without a request."""
        self.path.unlink(missing_ok=True)
        earlier = self.listen()
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
            self.path.unlink(missing_ok=True)
