"""``listen``: sub-slots in, messages out, for as long as they come."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from uura_torch.api.budget import check_decoding
from uura_torch.api.weights import learned_decoder
from uura_torch.diagnostics.mismatch import real_valued
from uura_torch.errors import InputError
from uura_torch.model.grid import ResourceGrid, as_grid
from uura_torch.model.messages import indices_to_bits
from uura_torch.model.packet import Packet, as_packet
from uura_torch.model.signals import as_signal, to_noise_units
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.network.window import Slot
from uura_torch.streaming.account import Account
from uura_torch.streaming.cutting import Candidate
from uura_torch.streaming.listener import Listener
from uura_torch.streaming.slider import Slider
from uura_torch.streaming.watch import Watch
from uura_torch.support import limits
from uura_torch.support.checks import as_count, as_number, as_positive
from uura_torch.support.devices import on_device
from uura_torch.support.memory import explained_memory
from uura_torch.support.modes import decoding_mode
from uura_torch.support.notices import notify, warn_once


@dataclass(frozen=True, eq=False)
class Message:
    """One device's message. Sub-slots count from 0, the stream's first."""

    first_slot: int
    indices: Tensor
    """int64 ``[message_slots]``: the codewords as they were sent."""
    confidence: float
    """The estimated probability that all of it is right."""
    payload: Tensor
    """A packet's payload. Without a packet, the bits of ``indices``."""
    gain: float
    """In the unit of ``noise_var``."""
    delay: int
    """How many sub-slots had arrived after its last when it came out."""
    noise_var: float = math.nan
    """That of the noise around it, as the receiver found it."""


def as_lengths(message_slots: Any, packet: Packet | None) -> tuple[int, ...]:
    """The lengths that a message may have. Only check bits can tell several apart."""
    given = message_slots if isinstance(message_slots, list | tuple | range) else [message_slots]
    lengths = sorted({as_count("message_slots", x, 1, limits.MAX_SLOTS) for x in given})
    if not lengths:
        raise InputError("message_slots lists no length")
    if len(lengths) > 1 and not (packet and packet.check_bits):
        raise InputError(
            "only packets with check bits may have several lengths: give one message_slots "
            "(--num-slots), or a packet with check_bits (--check-bits)"
        )
    return tuple(lengths)


class Listening:
    """:func:`listen` for a caller who pushes the sub-slots. It takes the same arguments."""

    def __init__(
        self,
        codebook: Any,
        noise_var: float,
        message_slots: int | Sequence[int],
        grid: ResourceGrid | str | None = None,
        packet: Packet | None = None,
        min_confidence: float = 0.9,
        checkpoint: Any = None,
    ) -> None:
        if not (books := SlotCodebooks(codebook)).shared:
            raise InputError("devices that start at any time need one codebook for all sub-slots")
        self._book, self.noise_var = books[0], as_positive("noise_var", noise_var)
        self._grid = None if grid is None else as_grid(grid, self._book.length)
        self._least = as_number("min_confidence", min_confidence, 0, 1)
        self._packet = None if packet is None else as_packet(packet, [self._book.num_bits])
        self.lengths = as_lengths(message_slots, self._packet)
        codes = ((x, self._packet and self._packet.code(x)) for x in self.lengths)
        self._codes = {x: code if code and code.num_checks else None for x, code in codes}
        self._decoder = learned_decoder(None, checkpoint=checkpoint)
        self._listener: Listener | None = None
        self._like = torch.empty(0)
        self._warned: set[type[Warning]] = set()
        self.watch = Watch(self.lengths, self._packet)

    def afresh(self) -> "Listening":
        """One with the same settings, for other air."""
        other = self.another(self.noise_var)
        other.watch, other._warned = Watch(self.lengths, self._packet), set()
        return other

    def another(self, noise_var: float) -> "Listening":
        """One for another run of sub-slots. The two count together, and warn together."""
        other = copy.copy(self)
        other.noise_var, other._listener = noise_var, None
        return other

    @property
    def account(self) -> Account | None:
        """What this run has heard and delivered, once it has a sub-slot."""
        return None if self._listener is None else self._listener.account

    def _opened(self, signal: Tensor) -> Listener:
        book, decoder = self._book, self._decoder
        check_decoding("learned", book.length, book.size, signal.shape[-1], 8, 1, bool(self._grid))
        model = decoder.model and on_device(decoder.model, signal.device)
        receiver = on_device(decoder.receiver, signal.device)
        self._like = signal.new_empty(0, signal.shape[-1], dtype=torch.int64)
        slider = Slider(receiver, self._grid, model=model, start=decoder.start)
        return Listener(slider, self._codes, self._least, self.watch)

    def _messages(self, find: Callable[[], list[Candidate]]) -> list[Message]:
        assert self._listener is not None
        with warn_once(self._warned), explained_memory("decoding"), decoding_mode():
            cuts = find()
        found = []
        for cut in cuts:
            indices = self._like.new_tensor(cut.indices)
            bits = indices_to_bits(indices, self._book.num_bits)
            payload = bits if self._packet is None else self._packet.unpack(bits).payload
            gain = cut.gain * self.noise_var / self._book.mean_energy
            delay = self._listener.count - cut.end
            heard = cut.first_slot, indices, cut.confidence, payload, gain, delay
            found.append(Message(*heard, cut.noise * self.noise_var))
        return found

    def _slot(self, signal: Tensor) -> Slot:
        scaled, used = to_noise_units(signal, self.noise_var)
        notify(real_valued(scaled))
        return Slot(scaled, self._book, self.noise_var / float(used))

    def push(self, *sub_slots: Any, in_step: bool = True) -> list[Message]:
        """Take the next sub-slots, ``[n0, M]`` each, and return the messages that they finish.

        They take one layer together. ``in_step`` denies that another timing is on the air.
        """
        shape = "[n0, M] for each sub-slot"
        signals = [as_signal(y, self._book, shape, range(2, 3)) for y in sub_slots]
        self._listener = listener = self._listener or self._opened(signals[0])
        for number, signal in enumerate(signals, listener.count):
            if signal.shape[-1] != self._like.shape[-1]:
                raise InputError(
                    f"sub-slot {number} has {signal.shape[-1]} antennas, earlier ones "
                    f"{self._like.shape[-1]}"
                )
        listener.account.in_step = in_step
        return self._messages(lambda: listener.push(*map(self._slot, signals)))

    def flush(self, is_cut: bool = True) -> list[Message]:
        """The messages that have ended but still waited. No sub-slot may follow.

        ``is_cut`` says that the input ends here, and not the devices' sending.
        """
        listener = self._listener
        return self._messages(lambda: listener.flush(is_cut)) if listener else []

    def conclude(self) -> None:
        """Give the last warning, at the end of the input."""
        with warn_once(self._warned), decoding_mode():
            self.watch.judge(ended=True)


def _heard(listening: Listening, sub_slots: Iterator[Any]) -> Iterator[Message]:
    while True:
        try:
            found = listening.push(next(sub_slots))
        except StopIteration:
            break
        except (Exception, KeyboardInterrupt):
            yield from listening.flush()
            raise
        yield from found
    yield from listening.flush()
    listening.conclude()


def listen(
    sub_slots: Iterable[Any],
    codebook: Any,
    noise_var: float,
    message_slots: int | Sequence[int] = 8,
    *,
    grid: ResourceGrid | str | None = None,
    packet: Packet | None = None,
    min_confidence: float = 0.9,
    checkpoint: Any = None,
) -> Iterator[Message]:
    """Yield messages that start at any sub-slot, each at most 4 sub-slots after its end.

    Args:
        sub_slots: any iterable of ``[n0, M]``. It is read lazily, and may never end.
        codebook: a :class:`Codebook` or a plain ``[n0, 2^J]`` matrix.
        noise_var: σ², the variance of one complex noise sample.
        message_slots: the length of every message; or for packets with check bits, a list of the
            lengths that they may have.
        grid: the OFDM grid of one sub-slot, or text such as ``12x8``; None for flat fading.
        packet: if given, messages are unpacked, and its checks take part in stitching them.
            Those that fail them are left out.
        min_confidence: leave out the messages that are less likely than this.
        checkpoint: as for the decoder ``learned``.

    If ``sub_slots`` raises an error or holds a bad sub-slot, the finished messages come out first.
    """
    listening = Listening(
        codebook, noise_var, message_slots, grid, packet, min_confidence, checkpoint
    )
    if not isinstance(sub_slots, Iterable) and not hasattr(sub_slots, "__getitem__"):
        raise InputError(
            f"sub_slots must be an iterable of [n0, M], got {type(sub_slots).__name__}"
        )
    return _heard(listening, iter(sub_slots))
