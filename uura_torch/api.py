"""``decode``, ``Stream`` and ``detect``."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from uura_torch import limits
from uura_torch.checks import as_count, as_positive, as_slot_power, check_slot_power
from uura_torch.codebook import as_codebook
from uura_torch.decoders.base import SubSlot
from uura_torch.errors import InputError, UuraWarning
from uura_torch.layers import Trace
from uura_torch.likelihood import observe
from uura_torch.registry import make_decoder, make_detector
from uura_torch.result import Result
from uura_torch.signals import as_signal, real_dtype, to_noise_units

# Entries of Ψ and γ that `detect` holds at once: this bounds its memory.
_CHUNK_ENTRIES = 2**19


class Stream:
    """Decode a frame as it arrives: ``push`` each sub-slot, then ``finish``.

    Takes the arguments of :func:`decode`. Each kind of warning is given once per stream.
    """

    def __init__(
        self,
        codebook: Any,
        noise_var: float,
        decoder: str = "paper",
        num_active: int | None = None,
        slot_power: Any = None,
        checkpoint: Any = None,
        **options: Any,
    ) -> None:
        self.codebook = as_codebook(codebook)
        self.noise_var = as_positive("noise_var", noise_var)
        self.slot_power = None if slot_power is None else as_slot_power(slot_power)
        if num_active is not None:
            num_active = as_count("num_active", num_active)
            if num_active > self.codebook.size:
                raise InputError(
                    f"num_active is {num_active}, above the {self.codebook.size} codewords (2^J)"
                )
            limits.check_at_most("num_active", num_active, limits.MAX_USERS)
        if checkpoint is not None:
            options["checkpoint"] = checkpoint
        self._decoder = make_decoder(decoder, num_active, options)
        self._warned: set[type[Warning]] = set()
        self._restart()

    def _restart(self) -> None:
        self._state: Any = None
        self._gamma: tuple[Tensor, ...] = ()
        self._traces: tuple[Trace | None, ...] = ()
        self._num_antennas = 0
        self._unit = self.noise_var

    def push(self, y: Any) -> Result:
        """Take the next sub-slot, ``[n0, M]``, and return the messages so far.

        A sub-slot that is refused leaves the stream as it was.
        """
        signal = as_signal(y, self.codebook, "[n0, M]", range(2, 3))
        with _warn_once(self._warned):
            self._advance(signal)
            return self._result(final=False)

    def finish(self) -> Result:
        """The final result for the sub-slots pushed. Some decoders revise earlier bits here."""
        if self._state is None:
            raise InputError("the stream has no sub-slot yet: push one first")
        with _warn_once(self._warned):
            return self._result(final=True)

    def _advance(self, signal: Tensor) -> None:
        position = len(self._gamma)
        _check_length(position + 1, self.codebook.size)
        if position and signal.shape[-1] != self._num_antennas:
            raise InputError(
                f"this sub-slot has {signal.shape[-1]} antennas, earlier ones {self._num_antennas}"
            )
        if self.slot_power is not None and position >= len(self.slot_power):
            raise InputError(f"slot_power covers only {len(self.slot_power)} sub-slots")
        power = 1.0 if self.slot_power is None else float(self.slot_power[position])
        y, noise_var = to_noise_units(signal, self.noise_var)
        # Gains stay in the first sub-slot's unit even if the noise had to be raised in this one.
        unit = self._unit if position else float(noise_var)
        slot = SubSlot(y, self.codebook, power * unit / float(noise_var))
        with torch.inference_mode():
            self._state, report = self._decoder.step(self._state, slot)
        self._unit, self._num_antennas = unit, signal.shape[-1]
        gamma = report.gamma * (noise_var / self.codebook.energy.to(y.device))
        self._gamma += (gamma.to(real_dtype(signal)),)
        self._traces += (report.trace and Trace(*(field.clone() for field in report.trace)),)

    def _result(self, final: bool) -> Result:
        """Copies leave inference mode, so that callers get ordinary tensors."""
        with torch.inference_mode():
            provisional = self._decoder.read(self._state)
            estimate = self._decoder.finish(self._state) if final else provisional
        for notice in estimate.notices:
            warnings.warn(notice, stacklevel=1)
        dtype = self._gamma[-1].dtype
        return Result(
            indices=estimate.indices.clone(),
            gains=(estimate.gains * (self._unit / float(self.codebook.energy.mean()))).to(dtype),
            confidence=estimate.confidence.to(dtype, copy=True),
            provisional_indices=provisional.indices.clone(),
            num_bits=self.codebook.num_bits,
            gamma=self._gamma,
            traces=self._traces,
        )

    def _decode_frame(self, frame: Iterable[Tensor]) -> Result:
        self._restart()
        for signal in frame:
            self._advance(signal)
        return self._result(final=True)


def _check_length(num_slots: int, size: int) -> None:
    limits.check_at_most("L (sub-slots)", num_slots, limits.MAX_SLOTS)
    limits.check_bytes(f"γ for {num_slots} sub-slots", 8 * num_slots * size)


@contextmanager
def _warn_once(warned: set[type[Warning]]) -> Iterator[None]:
    """Pass on only the first of each kind of our warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UuraWarning)
        yield
    for entry in caught:
        if entry.category not in warned:
            warned.add(entry.category)
            warnings.warn(entry.message, stacklevel=4)


def decode(
    y: Any,
    codebook: Any,
    noise_var: float,
    decoder: str = "paper",
    num_active: int | None = None,
    slot_power: Any = None,
    checkpoint: Any = None,
    **options: Any,
) -> Any:
    """Recover the messages of a frame.

    Args:
        y: ``[L, n0, M]``, or ``[B, L, n0, M]`` for a batch; an array or a tensor.
        codebook: a :class:`Codebook` or a plain ``[n0, 2^J]`` matrix.
        noise_var: σ², the variance of one complex noise sample.
        decoder: ``paper``, ``unrolled``, ``tracking``, ``spatial``, ``separate`` or ``coupled``.
        num_active: the number of users, or None to estimate it.
        slot_power: the known relative transmit power of each sub-slot, ``[L]``.
        checkpoint: for ``unrolled``, a ``model.safetensors`` file or a shipped name.
        options: the decoder's own options; see docs/python.md.

    Returns:
        A :class:`Result`, or for a batch a list of them, each as if decoded alone.
    """
    stream = Stream(codebook, noise_var, decoder, num_active, slot_power, checkpoint, **options)
    signal = as_signal(y, stream.codebook, "[L, n0, M] or [B, L, n0, M]", range(3, 5))
    num_slots = signal.shape[-3]
    if num_slots == 0:
        raise InputError("y has no sub-slots: its axis L is empty")
    _check_length(num_slots, stream.codebook.size)
    check_slot_power(stream.slot_power, num_slots)
    with _warn_once(set()):
        if signal.ndim == 3:
            return stream._decode_frame(signal)
        return [stream._decode_frame(frame) for frame in signal]


def detect(y: Any, codebook: Any, noise_var: float, detector: str = "ml", **options: Any) -> Tensor:
    """Estimate the activity vector γ of each sub-slot: ``[..., n0, M]`` to ``[..., 2^J]``.

    γ is in the unit of ``noise_var`` and refers to the codebook's columns as given, so that
    C diag(γ) Cᴴ + σ²I models the covariance. ``detector`` is ``ml``, ``coordinate_descent`` or
    ``unrolled``.
    """
    codebook = as_codebook(codebook)
    noise_var = as_positive("noise_var", noise_var)
    run = make_detector(detector, options)
    signal = as_signal(y, codebook, "[..., n0, M]", range(2, 65))
    slots = signal.reshape(-1, *signal.shape[-2:])
    gamma = torch.empty(len(slots), codebook.size, dtype=real_dtype(signal), device=signal.device)
    chunk = max(1, _CHUNK_ENTRIES // (codebook.length**2 + codebook.size))
    energy = codebook.energy.to(signal.device)
    with _warn_once(set()), torch.inference_mode():
        for first in range(0, len(slots), chunk):
            scaled, used = to_noise_units(slots[first : first + chunk], noise_var)
            gamma[first : first + chunk] = run(observe(scaled, codebook)) * used[:, None] / energy
    return gamma.view(*signal.shape[:-2], codebook.size)
