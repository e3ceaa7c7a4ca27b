"""The recent samples of a stream, which is read only as far as somebody asks."""

from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from uura_torch.frontend.radio import Radio
from uura_torch.model.waveform import Ofdm

_MARGIN = 16
"""Samples of the lower rate that the resampling filter needs on either side."""


class Tape:
    """Places count from the stream's first sample."""

    def __init__(self, chunks: Iterable[np.ndarray]) -> None:
        self._chunks, self._first = iter(chunks), 0
        self._samples = np.zeros((0, 1), np.complex64)

    @property
    def length(self) -> int:
        """How many samples have arrived."""
        return self._first + len(self._samples)

    def reaches(self, place: float) -> bool:
        """Wait for the samples before ``place``. False if the stream ends first."""
        while self.length < place:
            if (chunk := next(self._chunks, None)) is None:
                return False
            self._samples = np.concatenate([self._samples, chunk]) if len(self._samples) else chunk
        return True

    def forget(self, place: float) -> None:
        """Let go of the samples before ``place``."""
        count = min(max(int(place) - self._first, 0), len(self._samples))
        self._samples, self._first = self._samples[count:], self._first + count

    def read(self, start: int, count: int) -> np.ndarray:
        """``[count, M]``, with zeros for what is forgotten or has not arrived."""
        low = min(max(self._first - start, 0), count)
        held = self._samples[max(start - self._first, 0) :][: count - low]
        missing = low, count - low - len(held)
        return np.pad(held, (missing, (0, 0))) if any(missing) else held

    def span(self, start: int, end: int) -> Tensor:
        """The samples between two places."""
        return torch.from_numpy(self.read(start, end - start))


def retuned(
    chunks: Iterable[np.ndarray], ofdm: Ofdm, ratio: Fraction, swap_iq: bool
) -> Iterator[np.ndarray]:
    """The stream at the layout's rate, and with I and Q in order."""
    if ratio == 1:
        yield from (1j * chunk.conj() if swap_iq else chunk for chunk in chunks)
        return
    tape, done = Tape(chunks), 0
    radio, (up, down) = Radio(tape, ofdm, ratio, swap_iq), ratio.as_integer_ratio()
    margin = down + _MARGIN * max(down // up + 1, 1)
    while tape.reaches(done + down + margin):
        count = (tape.length - done - margin) // down
        yield radio.read(done, count * up).numpy().astype(np.complex64)
        done += count * down
        tape.forget(done - margin)
    if (left := radio.available(done)) > 0:
        yield radio.read(done, left).numpy().astype(np.complex64)
