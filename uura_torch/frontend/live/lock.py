"""Where the sub-slots lie in a stream of samples, and the loops that keep to them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.frontend.alignment import THOROUGH, Aligner, offset_step
from uura_torch.frontend.evidence import Excerpt, beams_of, subcarrier_tones
from uura_torch.frontend.live.tape import Tape
from uura_torch.model.codebook import abs2
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.model.waveform import Ofdm

_GAIN = 0.03
"""The share of an error that one sub-slot corrects."""
_FASTEST_DRIFT, _FASTEST_RETUNING = 4e-5, 4e-3
"""The loops move by at most this share of a sub-slot's samples, and of a cycle in a sub-slot."""
_SPREAD_SLOTS = 8
_CLEAREST = 1e-6
"""The noise is taken to be at least this share of the signal."""


class Lock(NamedTuple):
    """One sub-slot's place."""

    start: float
    """Where its users arrive, on average."""
    offset: float
    """Of their carriers, in subcarriers."""
    phase: float = 0.0
    """In cycles: by how much the carrier has turned up to ``start``."""


class Gate(NamedTuple):
    """How clearly a sub-slot shows codewords, and whether it would show more beside its lock."""

    evidence: float
    late: float
    """In samples."""
    higher: float
    """In subcarriers."""


@dataclass(frozen=True)
class Lattice:
    """The sub-slots of a stream, which follow each other for ever."""

    tape: Tape
    ofdm: Ofdm
    codebooks: SlotCodebooks
    offset: float | None = None
    """In subcarriers, if it is known."""

    def __post_init__(self) -> None:
        symbols = self.ofdm.grid.num_symbols + self.ofdm.gap_symbols
        if len(set(self.ofdm.prefix)) > 1 and symbols % len(self.ofdm.prefix):
            raise InputError(
                f"devices start at any sub-slot, so the {len(self.ofdm.prefix)} values of --prefix "
                f"must repeat with each sub-slot's {symbols} symbols"
            )

    @property
    def period(self) -> int:
        """From one sub-slot to the next, in samples."""
        return self.ofdm.num_samples(2) - self.ofdm.num_samples(1)

    @property
    def reach(self) -> int:
        """How far a user may arrive from the average, in samples."""
        return max(min(self.ofdm.prefix) // 2, self.ofdm.fft_size // 32, 1)

    def _excerpt(self, first: int, last: int, num_slots: int, offset: float) -> Excerpt:
        samples, size = self.tape.span(first, last), self.ofdm.fft_size
        centred = samples - samples.mean(0)
        frames = centred[: len(samples) // size * size].unflatten(0, (-1, size))
        values = (subcarrier_tones(self.ofdm, torch.tensor([offset]))[0] @ frames).flatten(0, 1)
        values = values.to(torch.complex128)
        beams = centred @ beams_of(values.mH @ values, self.ofdm.grid.size).to(samples)
        return Excerpt.of(beams, self.ofdm, self.codebooks, num_slots)

    def _around(self, lock: Lock, count: int, shifts: Tensor, offsets: Tensor) -> Tensor:
        """The evidence of ``count`` sub-slots from the lock on, ``[shifts, offsets]``."""
        start, margin = round(lock.start), int(shifts.abs().max())
        last = start + self.ofdm.num_samples(count) + margin
        excerpt = self._excerpt(start - margin, last, count, lock.offset)
        found = excerpt.evidence(
            margin + shifts[:, None], torch.arange(count), lock.offset + offsets
        )
        return found.nan_to_num(0).clamp(min=0).sum(1)

    def gate(self, lock: Lock, count: int = 1, steps: int = 1) -> Gate:
        """The centre of the evidence within so many ``steps`` of half a prefix and half a cycle."""
        shifts = torch.arange(-steps, steps + 1) * self.reach
        offsets = torch.arange(-steps, steps + 1).double() * offset_step(self.ofdm) / 2
        offsets = offsets if self.offset is None else offsets[steps : steps + 1]
        found = self._around(lock, count, shifts, offsets).double()
        weights = found / (found.sum() + count)
        late = float(weights.sum(1) @ shifts.double()) + round(lock.start) - lock.start
        return Gate(float(found.max()), late * bool(found.any()), float(weights.sum(0) @ offsets))

    def acquire(self, first: int, last: int, place: int) -> Lock | None:
        """The first sub-slot from ``first`` on, if any near ``place`` shows codewords."""
        margin, period = self.ofdm.fft_size // 2, self.period
        count = min(max((last - first) // period, 1), _SPREAD_SLOTS)
        excerpt = self._excerpt(first - margin, last + margin, count, self.offset or 0.0)
        found = Aligner(excerpt, False, self.offset, []).near(place - first + margin, THOROUGH)
        if found is None:
            return None
        lock = Lock(first - margin + found.start, found.offset)
        # The peak is that of the strongest users, and the others may all lie to one side of it.
        for _ in range(2):
            gate = self.gate(lock, found.num_slots, 2)
            lock = Lock(lock.start + gate.late, lock.offset + gate.higher)
        earliest = first - self.reach
        return lock._replace(start=earliest + (lock.start - earliest) % period)

    def following(self, lock: Lock, gate: Gate) -> Lock:
        """The next sub-slot. The loops move gently, since users' channels must not jump."""
        drift, retuning = _FASTEST_DRIFT * self.period, _FASTEST_RETUNING * offset_step(self.ofdm)
        step = self.period + min(max(_GAIN * gate.late, -drift), drift)
        return Lock(
            lock.start + step,
            lock.offset + min(max(_GAIN * gate.higher, -retuning), retuning),
            (lock.phase + lock.offset * step / self.ofdm.fft_size) % 1,
        )

    def _tuned(self, lock: Lock, dc: Tensor | None) -> tuple[Tensor, float]:
        """A sub-slot's samples from half a prefix early, and the fraction of a sample left over."""
        opening = lock.start - min(self.ofdm.prefix) / 2
        first = math.floor(opening)
        samples = self.tape.span(first, first + self.ofdm.num_samples(1)).to(torch.complex128)
        times = torch.arange(len(samples)).double() + first - lock.start
        cycles = lock.phase + lock.offset / self.ofdm.fft_size * times
        samples = samples if dc is None else samples - dc
        return samples * torch.exp(-2j * math.pi * cycles)[:, None], opening - first

    def demodulate(self, lock: Lock, number: int, dc: Tensor | None) -> Tensor:
        """``[n0, M]`` of a run's sub-slot ``number``. The average user is half a prefix late."""
        ofdm, (samples, fraction) = self.ofdm, self._tuned(lock, dc)
        tones = ofdm.first_subcarrier + torch.arange(ofdm.grid.size) % ofdm.grid.num_subcarriers
        turns = torch.exp(2j * math.pi * fraction / ofdm.fft_size * tones.double())
        turns = turns * ofdm.phases(torch.tensor(number * self.period)).conj()
        return ofdm.demodulate(samples, 1)[0] * turns[:, None]

    def noise_var(self, lock: Lock, count: int, dc: Tensor | None) -> float:
        """From the quieter of the idle subcarriers. The receiver corrects it by 20 dB and more."""
        size, used = self.ofdm.fft_size, self.ofdm.grid.num_subcarriers
        whole = replace(self.ofdm, grid=replace(self.ofdm.grid, num_subcarriers=size))
        locks = (lock._replace(start=lock.start + n * self.period) for n in range(count))
        values = torch.cat([whole.demodulate(self._tuned(each, dc)[0], 1) for each in locks])
        power = abs2(values).view(-1, size, values.shape[-1]).mean((0, 2))
        signal = float(power[:used].mean())
        # A radio's filter falls off towards the band's edges, so the nearest ones count.
        beside = torch.cat([power[used : 3 * used], power[used:][-2 * used :]])
        noise = float(beside.quantile(0.4)) if len(beside) else signal / 100
        return max(min(noise, signal), _CLEAREST * signal, 1e-300)
