"""What ``uura listen`` does: samples to sub-slots, to messages, to lines of JSON."""

import json
import math
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from uura_torch.api.listening import Listening, Message
from uura_torch.frontend.live.follower import Follower, Stretch
from uura_torch.io.agreement import Agreement
from uura_torch.model.messages import bit_strings
from uura_torch.model.payload import from_bits
from uura_torch.model.scrambling import unscramble
from uura_torch.streaming.slider import WINDOW

_REPORT_SECONDS = 10.0


@contextmanager
def stopping(stop: threading.Event) -> Iterator[list[int]]:
    """The first Ctrl-C or SIGTERM sets ``stop``, and is listed. A second one interrupts."""
    received: list[int] = []

    def handle(number: int, _: object) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)
        stop.set()

    main = threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, handle) for n in (signal.SIGINT, signal.SIGTERM) if main}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class Session:
    """``ratio`` is the layout's samples for each recorded one."""

    def __init__(
        self,
        follower: Follower,
        agreed: Agreement,
        ratio: float,
        form: str,
        stop: threading.Event,
    ) -> None:
        self.follower, self.agreed, self.ratio, self.form = follower, agreed, ratio, form
        self.stop, self.count, self._closed = stop, 0, False
        self._began = self._reported = time.monotonic()

    @property
    def _air_s(self) -> float:
        return min(self.follower.place, self.follower.tape.length) / self.agreed.ofdm.sample_rate_hz

    @property
    def behind_s(self) -> float:
        """By how much the time since the first sample exceeds the air time that is dealt with."""
        return max(time.monotonic() - self._began - self._air_s, 0.0)

    def progress(self) -> str:
        """How much was heard, and how far from real time."""
        pace = (time.monotonic() - self._began) / max(self._air_s, 1e-9)
        return (
            f"{self.count} message(s) in {self._air_s:.4g} s of air; {self.behind_s:.3g} s behind "
            f"real time, at {pace:.3g} s a second"
        )

    def report(self) -> None:
        """Say so now and then, unless it keeps up."""
        if time.monotonic() - self._reported > _REPORT_SECONDS and self.behind_s > 1:
            click.echo(self.progress(), err=True)
            self._reported = time.monotonic()

    def _record(self, message: Message, start: float, noise_var: float) -> dict[str, Any]:
        payload = unscramble(message.payload) if self.agreed.scrambled else message.payload
        (bits,), gain = bit_strings(payload[None]), message.gain * self.agreed.codebook.mean_energy
        return {
            "sample": max(round(start / self.ratio), 0),
            "time_s": round(max(start, 0) / self.agreed.ofdm.sample_rate_hz, 7),
            "indices": message.indices.tolist(),
            "bits": bits,
            self.form: from_bits(bits, self.form),
            "confidence": round(message.confidence, 6),
            "snr_db": round(10 * math.log10(max(gain / noise_var, 1e-30)), 1),
            "behind_s": round(self.behind_s, 3),
        }

    def _write(self, record: dict[str, Any]) -> None:
        """Once the output is closed, reading stops, and the last messages go to standard error."""
        line, self.count = json.dumps(record), self.count + 1
        try:
            click.echo(line, err=self._closed)
        except OSError as error:
            if self._closed:
                raise
            self._closed = True
            self.stop.set()
            # Python would try to flush the line again on its way out.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            click.echo(
                f"the output failed ({error.strerror}); the last messages:\n{line}", err=True
            )

    def _hear(self, run: Stretch, listening: Listening) -> None:
        starts, count = deque[float](maxlen=self.agreed.num_slots + WINDOW), 0

        def write(messages: list[Message]) -> None:
            for message in messages:
                start = starts[message.first_slot - count]
                self._write(self._record(message, start, listening.noise_var))

        try:
            for start, y in run.sub_slots:
                messages = listening.push(y)
                starts.append(start)
                count += 1
                write(messages)
                self.report()
        finally:
            write(listening.flush())

    def listen(self, opened: Callable[[float], Listening]) -> None:
        """To the end of the input. ``opened`` gives a run's receiver, for the noise it found."""
        self.follower.tape.reaches(1)
        self._began = self._reported = time.monotonic()
        before = None
        for run in self.follower.runs():
            listening = opened(run.noise_var)
            if before is not None:
                listening.go_on_from(before)
            self._hear(run, before := listening)
