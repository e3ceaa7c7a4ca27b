"""Raw samples as they come: from standard input, a FIFO, or a file that may still grow."""

import os
import queue
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from uura_torch.errors import InputError, SignalWarning, UuraWarning
from uura_torch.io.formats.samples import SampleType, mended
from uura_torch.support.notices import notify

_READ_BYTES, _PIPE_BYTES, _WAITING = 2**20, 2**16, 32
"""The most that one read takes from a file and from a pipe, and how many of a pipe's may wait."""
_POLL_SECONDS = 0.05


def _from_file(path: Path, wait_s: float, stop: threading.Event) -> Iterator[bytes]:
    """A file has ended once it has not grown for ``wait_s``."""
    with path.open("rb", buffering=0) as file:
        grown = time.monotonic()
        while not stop.is_set():
            if data := file.read(_READ_BYTES):
                yield data
                grown = time.monotonic()
                continue
            status = os.fstat(file.fileno())
            if status.st_size < file.tell():
                notify(SignalWarning(f"{path} was cut short, and is read from its start again"))
                file.seek(0)
            elif max(time.monotonic() - grown, time.time() - status.st_mtime) >= wait_s:
                yield file.read()
                return
            stop.wait(_POLL_SECONDS)


def _pump(path: Path | None, waiting: "queue.Queue[bytes | OSError]") -> None:
    try:
        descriptor = sys.stdin.fileno() if path is None else os.open(path, os.O_RDONLY)
        while data := os.read(descriptor, _PIPE_BYTES):
            waiting.put(data)
        if path is not None:
            os.close(descriptor)
        waiting.put(b"")
    except OSError as error:
        waiting.put(error)


def _from_pipe(path: Path | None, stop: threading.Event) -> Iterator[bytes]:
    """A thread reads, so that a pipe without data cannot hold up a stop."""
    waiting: queue.Queue[bytes | OSError] = queue.Queue(_WAITING)
    threading.Thread(target=_pump, args=(path, waiting), daemon=True).start()
    last = False
    while not last:
        last, parts = stop.is_set(), []
        try:
            parts.append(waiting.get(timeout=_POLL_SECONDS))
            # After a stop, what the thread holds and what lies in the pipe were already received.
            while len(parts) < (_WAITING + 2 if last else _WAITING // 2) and parts[-1]:
                parts.append(waiting.get(last, _POLL_SECONDS))
        except queue.Empty:
            pass
        yield b"".join(part for part in parts if isinstance(part, bytes))
        if parts and isinstance(parts[-1], OSError):
            raise parts[-1]
        last = last or parts[-1:] == [b""]


def _opened(path: Path | None, wait_s: float, stop: threading.Event) -> Iterator[bytes]:
    if path is None:
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("standard input is no pipe: pipe samples into it, or name a file")
        return _from_pipe(None, stop)
    if not path.exists() or path.is_dir():
        raise InputError(f"{path} is {'a folder' if path.exists() else 'not there'}")
    return _from_file(path, wait_s, stop) if path.is_file() else _from_pipe(path, stop)


def _as_samples(data: Iterator[bytes], kind: SampleType, channels: int) -> Iterator[np.ndarray]:
    size, rest, damaged = kind.size * channels, b"", False
    for part in data:
        whole = rest + part
        count = len(whole) // size
        rest = whole[count * size :]
        if not count:
            continue
        samples, rows = mended(kind.decode(whole[: count * size], channels))
        if len(rows) and not damaged:
            text = "some samples are NaN or out of range, and are taken as 0; check --datatype"
            notify(SignalWarning(text))
            damaged = True
        yield samples.astype(np.complex64, copy=False)
    if rest:
        notify(
            UuraWarning(
                f"the input ends within a sample of {channels} channel(s), so its last {len(rest)} "
                "byte(s) are left out; if it was not cut short, check --datatype and --num-channels"
            )
        )


def live_samples(
    path: Path | None, datatype: str, channels: int, wait_s: float, stop: threading.Event
) -> Iterator[np.ndarray]:
    """Chunks ``[N, channels]`` of ``path``, or of standard input, until its end or a ``stop``."""
    return _as_samples(
        _opened(path, wait_s, stop), SampleType.named(datatype, "the input"), channels
    )
