"""Runs of sub-slots from an endless stream: idle air is skipped, and lost samples end a run."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.errors import SignalWarning
from uura_torch.frontend.alignment import SURE, offset_step
from uura_torch.frontend.live.lock import Gate, Lattice, Lock
from uura_torch.frontend.live.quiet import Quiet
from uura_torch.frontend.radio import dc_offset
from uura_torch.model.codebook import abs2
from uura_torch.support.notices import notify

_WIDTH, _MOST_BLOCKS = 4, 256
"""Idle air is judged so many sub-slots together, and so many at a time."""
_PRESENT, _PATIENCE = 6.0, 8
"""A run ends after so many sub-slots, each with less evidence."""
_FADED, _LOUD = 0.3, 1.5
"""A lock is in doubt below this share of its recent evidence, at this power over the noise."""
_DC_SLOTS = 32
_KEPT, _OWN_SHARE = 0.3, 0.25
"""A lock is remembered for so many seconds, and the next one near it counts by this share."""
_STRONG = 3.0
"""A signal this far over the rest of the band is named, if it shows no codeword."""


class Stretch(NamedTuple):
    """Consecutive sub-slots under one lock. They must be read to their end."""

    noise_var: float
    sub_slots: Iterator[tuple[float, Tensor]]
    """Where each begins, and its ``[n0, M]``."""


class Follower:
    """Reads a lattice's tape to its end."""

    def __init__(self, lattice: Lattice, message_slots: int) -> None:
        self.lattice, self.tape, self.period = lattice, lattice.tape, lattice.period
        self._quiet = Quiet(lattice.ofdm, self.period, lattice.offset or 0.0)
        self._ahead = min(message_slots, _WIDTH)
        self.place = 0
        """All samples before this one are dealt with."""
        self.lock: Lock | None = None
        """The latest."""
        self._found: Lock | None = None
        self._complained = False

    def _blocks(self, most: int) -> Tensor:
        count = min((self.tape.length - self.place) // self.period, most)
        return self._quiet.covariances(self.tape.span(self.place, self.place + count * self.period))

    def _skip(self, blocks: Tensor, afresh: bool = False) -> None:
        self._quiet.add(blocks, afresh)
        self.place += len(blocks) * self.period
        self.tape.forget(self.place - _DC_SLOTS * self.period)

    def _probed(self) -> Lock | None:
        """Look for codewords in the blocks that differ from the floor, and in those after them."""
        self.tape.reaches(self.place + (_WIDTH + self._ahead) * self.period)
        blocks = self._blocks(_WIDTH + self._ahead)
        power = blocks.diagonal(dim1=1, dim2=2).real.sum(1)
        # The middle of the loud blocks, since a message's first and last may be cut.
        loud = (power > (power.max() + power.min()) / 2).nonzero()[:, 0].tolist() or [0]
        middle = self.place + loud[(len(loud) - 1) // 2] * self.period
        last = min(self.place + (len(blocks) + 1) * self.period, self.tape.length)
        lock = self.lattice.acquire(self.place, last, middle)
        if lock is None:
            self._complain(middle)
            self._skip(blocks[: max(len(blocks) - self._ahead, 1)], afresh=True)
        return lock

    def _complain(self, place: int) -> None:
        """Once, and only while no device has ever been heard, since others may share the band."""
        if self._complained or self.lock is not None:
            return
        lock = Lock(place, self.lattice.offset or 0.0)
        y = self.lattice.demodulate(lock, 0, None).unflatten(
            0, (self.lattice.ofdm.grid.num_symbols, -1)
        )
        # A tone or DC is strong on a few subcarriers only.
        if abs2(y).mean((0, 2)).median() > _STRONG * self.lattice.noise_var(lock, 1, None):
            self._complained = True
            notify(
                SignalWarning(
                    f"a signal at sample {place} shows no codeword. If it is the devices', check "
                    "the codebook, --datatype, --num-channels, --sample-rate, --swap-iq and "
                    "--carrier-offset-hz; `uura decode --start auto` on a recording tries each"
                )
            )

    def _searched(self) -> Lock | None:
        """The next lock, or None at the end of the stream."""
        while self.tape.reaches(self.place + _WIDTH * self.period):
            blocks = self._blocks(_MOST_BLOCKS)
            differ = self._quiet.differ(blocks, _WIDTH)
            self._skip(blocks[: int(differ.int().argmax()) if differ.any() else len(differ)])
            if differ.any() and (lock := self._probed()) is not None:
                return lock
        while self.tape.reaches(self.place + self.period):
            blocks = self._blocks(_WIDTH)
            if not self._quiet.differ(blocks, len(blocks)).any():
                break
            if (lock := self._probed()) is not None:
                return lock
        self.place = max(self.place, self.tape.length)
        return None

    def _beside(self, lock: Lock, other: Lock) -> float:
        """By how many samples the sub-slots of ``lock`` lie after those of ``other``."""
        return (lock.start - other.start + self.period / 2) % self.period - self.period / 2

    def _recalled(self, lock: Lock) -> Lock:
        """A lone device shows its own errors, so the earlier devices' mean is the better centre."""
        old, ofdm = self.lock, self.lattice.ofdm
        if old is None:
            return lock
        late, higher = self._beside(lock, old), lock.offset - old.offset
        if abs(late) <= self.lattice.reach and lock.start - old.start < _KEPT * ofdm.sample_rate_hz:
            lock = lock._replace(start=lock.start - (1 - _OWN_SHARE) * late)
        near = abs(higher) <= offset_step(ofdm)
        return lock._replace(offset=old.offset + _OWN_SHARE * higher) if near else lock

    def _slipped(self, lock: Lock) -> Lock | None:
        """Another lock, if the sub-slots after that of ``lock`` fit it far better."""
        first, lattice = round(lock.start), self.lattice
        last = first + (_WIDTH + 1) * self.period
        self.tape.reaches(last)
        found = lattice.acquire(first, min(last, self.tape.length), first + 2 * self.period)
        if found is None:
            return None
        moved = abs(self._beside(found, lock)) > lattice.reach
        if not moved and abs(found.offset - lock.offset) < offset_step(lattice.ofdm):
            return None
        then, now = (
            lattice.gate(each._replace(start=each.start + self.period), _WIDTH - 1).evidence
            for each in (lock, found)
        )
        if now < max(SURE, then / (2 * _FADED)):
            return None
        cause = "samples were dropped" if moved else "the carrier jumped"
        notify(
            SignalWarning(
                f"{cause} near sample {first}, so the messages then on the air are lost; locked "
                "on again"
            )
        )
        return found

    def _dc(self, lock: Lock) -> Tensor | None:
        """A symbol of zeros would pass for the quietest, so only what has arrived counts."""
        ofdm, start = self.lattice.ofdm, round(lock.start)
        before = max(min(_DC_SLOTS - 1, start // self.period), 0) * self.period
        last = min(start + _WIDTH * self.period, self.tape.length)
        return dc_offset(self.tape.span(start - before, last), ofdm.prefix[0], ofdm)

    def _followed(self, lock: Lock, noise_var: float) -> Iterator[tuple[float, Tensor]]:
        lattice, recent = self.lattice, deque[float](maxlen=_PATIENCE)
        length, number, doubted = lattice.ofdm.num_samples(1), 0, -_PATIENCE
        while (
            self.tape.reaches(lock.start + length + lattice.reach)
            or self.tape.length >= lock.start + length - 2 * lattice.reach
        ):
            if number % _DC_SLOTS == 0:
                dc = self._dc(lock)
            y, gate = lattice.demodulate(lock, number, dc), lattice.gate(lock)
            usual = sum(recent) / max(len(recent), 1)
            faded = gate.evidence < _FADED * usual and usual > _PRESENT
            if faded and abs2(y).mean() > _LOUD * noise_var and number >= doubted + _WIDTH:
                doubted, self._found = number, self._slipped(lock)
                if self._found is not None:
                    return
            recent.append(gate.evidence)
            self.lock, self.place = lock, round(lock.start) + self.period
            yield lock.start, y
            if len(recent) == _PATIENCE and max(recent) < _PRESENT:
                return
            lock = lattice.following(lock, gate if gate.evidence > _PRESENT else Gate(0, 0, 0))
            number += 1
            self.tape.forget(self.place - _DC_SLOTS * self.period)

    @torch.inference_mode()
    def runs(self) -> Iterator[Stretch]:
        """Until the stream ends."""
        while True:
            lock, self._found = self._found, None
            if lock is None:
                if (lock := self._searched()) is None:
                    return
                lock = self._recalled(lock)
            count = (self.tape.length - round(lock.start)) // self.period
            noise_var = self.lattice.noise_var(lock, min(max(count, 1), 2 * _WIDTH), self._dc(lock))
            self.place = max(self.place, round(lock.start) + self.period)
            yield Stretch(noise_var, self._followed(lock, noise_var))
