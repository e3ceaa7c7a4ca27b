"""``Packet``: what devices and their receiver agree on, so that payloads are scrambled and checked.

docs/formats.md defines both kinds. ``hash_code`` has the one with check bits, and ``seeded_packet``
the older one with a seed and a CRC.
"""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.model import seeded_packet
from uura_torch.model.hash_code import HashCode, read_prefix, seed_of, spread_checks
from uura_torch.model.messages import ERASED, bits_to_indices, indices_to_bits
from uura_torch.model.outer_code import OuterCode
from uura_torch.support import limits
from uura_torch.support.checks import as_count, as_integers


class Unpacked(NamedTuple):
    """What whole packets hold."""

    payload: Tensor
    """``[..., b]``. All of a payload is -1 unless it is ``valid``."""
    valid: Tensor
    """``[...]``: no bit was erased, and every check holds."""


def _as_bits(name: str, bits: Any, erasures: bool) -> Tensor:
    if isinstance(bits, str | bytes):
        raise InputError(f"{name} must be an array of bits, not {type(bits).__name__}")
    bits = as_integers(name, bits * 1)
    if bits.ndim == 0:
        raise InputError(f"{name} must have shape [..., b], but is a single number")
    if ((bits > 1) | (bits < (ERASED if erasures else 0))).any():
        raise InputError(f"{name} must be 0 or 1" + " (or -1 for an erasure)" * erasures)
    return bits


def _rows(bits: Tensor) -> list[list[int]]:
    return bits.reshape(bits.shape[:-1].numel(), bits.shape[-1]).tolist()


def _data_places(code: HashCode, device: torch.device) -> Tensor:
    """Which of a packet's bits carry payload: the last ones of each sub-block."""
    pairs = zip(code.widths, code.data_bits, strict=True)
    return torch.cat([torch.arange(width, device=device) >= width - own for width, own in pairs])


@dataclass(frozen=True)
class Packet:
    """What devices and their receiver agree on.

    ``Packet(J, check_bits=N)`` costs N bits a message, all of which help to stitch it. Its
    ``num_bits`` may also list the J of each sub-block. Without ``check_bits`` it is the older
    packet, which costs J bits for a random seed and ``crc_bits`` for a CRC.

    The ``cell`` costs nothing: another cell's packets read as random bits, and fail the checks.
    """

    num_bits: Any
    """J, or a tuple with the J of each sub-block."""
    crc_bits: int = 0
    cell: int = 0
    check_bits: int | None = None

    def __post_init__(self) -> None:
        for name, most in {"crc_bits": 32, "cell": 2**32 - 1}.items():
            object.__setattr__(self, name, as_count(name, getattr(self, name), 0, most))
        listed = isinstance(self.num_bits, list | tuple) and self.check_bits is not None
        widths = [
            as_count("num_bits", width, 1, limits.MAX_BITS)
            for width in (self.num_bits if listed else [self.num_bits])
        ]
        object.__setattr__(self, "num_bits", tuple(widths) if listed else widths[0])
        if self.check_bits is None:
            return
        most = limits.MAX_BITS * limits.MAX_SLOTS
        object.__setattr__(self, "check_bits", as_count("check_bits", self.check_bits, 1, most))
        if self.crc_bits:
            raise InputError("check_bits is a packet's whole overhead, so leave out crc_bits")
        if listed:
            self.payload_bits(len(widths))

    def __str__(self) -> str:
        checks = f"{self.check_bits} check bits" if self.check_bits else None
        return f"{checks or f'a seed and a CRC of {self.crc_bits} bits'}, cell {self.cell}"

    @property
    def overhead(self) -> int:
        """The bits that a packet adds to its payload."""
        return self.check_bits or self.num_bits + self.crc_bits

    def _slot_widths(self, num_slots: int) -> tuple[int, ...]:
        if isinstance(self.num_bits, int):
            return (self.num_bits,) * num_slots
        if num_slots != len(self.num_bits):
            raise InputError(f"the packet has {len(self.num_bits)} sub-blocks, not {num_slots}")
        return self.num_bits

    def _widths_for(self, length: int, whole: bool) -> tuple[int, ...]:
        """The sub-blocks that ``length`` bits reach. The last of a ``whole`` one may be short."""
        if isinstance(self.num_bits, int):
            full, rest = divmod(length, self.num_bits)
            return (self.num_bits,) * full + (rest if whole else self.num_bits,) * (rest > 0)
        total = sum(self.num_bits)
        if length > total or (whole and length < total):
            raise InputError(
                f"the packet has {total} bits, of which {total - self.overhead} are payload, but "
                f"these make {length}"
            )
        return tuple(x for n, x in enumerate(self.num_bits) if sum(self.num_bits[:n]) < length)

    def _hash_code(self, widths: tuple[int, ...]) -> HashCode:
        checks = spread_checks(widths, self.overhead)
        return HashCode(widths, checks, seed_of(self.cell, self.overhead))

    def payload_bits(self, num_slots: int) -> int:
        """b, for a packet that fills ``num_slots`` sub-slots."""
        length = sum(self._slot_widths(as_count("num_slots", num_slots, 1)))
        if length <= self.overhead:
            spent = "check bits" if self.check_bits else "bits of seed and CRC"
            raise InputError(
                f"{num_slots} sub-slot(s) of {self.num_bits} bits leave no room for a payload "
                f"beside a packet's {self.overhead} {spent}"
            )
        return length - self.overhead

    def code(self, num_slots: int) -> OuterCode:
        """The checks of a packet that fills ``num_slots`` sub-slots, as a decoder tests them."""
        self.payload_bits(num_slots)
        if self.check_bits is None:
            return seeded_packet.CrcCode(self.num_bits, num_slots, self.crc_bits, self.cell)
        return self._hash_code(self._slot_widths(num_slots))

    def pack(self, payload: Any, generator: torch.Generator | None = None) -> Tensor:
        """``[..., b]`` to ``[..., b + overhead]``.

        Only the older packet is random. Without a ``generator``, its seeds come from the operating
        system.
        """
        payload = _as_bits("payload", payload, erasures=False)
        if not isinstance(generator, torch.Generator | None):
            raise InputError("generator must be a torch.Generator, or None for a fresh seed")
        rows = payload.reshape(payload.shape[:-1].numel(), payload.shape[-1])
        sent = self._checked(rows) if self.check_bits else self._seeded(rows, generator)
        return sent.view(*payload.shape[:-1], payload.shape[-1] + self.overhead)

    def _checked(self, rows: Tensor) -> Tensor:
        code = self._hash_code(self._widths_for(rows.shape[1] + self.overhead, whole=True))
        spread = rows.new_zeros(len(rows), sum(code.widths))
        spread[:, _data_places(code, rows.device)] = rows
        return indices_to_bits(code.encode(bits_to_indices(spread, code.widths)), code.widths)

    def _seeded(self, rows: Tensor, generator: torch.Generator | None) -> Tensor:
        generator = generator or torch.Generator().manual_seed(secrets.randbits(63))
        shape = len(rows), self.num_bits
        seeds = torch.randint(2, shape, generator=generator, device=generator.device).tolist()
        sent = []
        for seed, row in zip(seeds, rows.tolist(), strict=True):
            plain = seed + row + seeded_packet.crc_bits_of(row, self.crc_bits)
            sent.append(seed + seeded_packet.masked(plain, self.num_bits, self.cell, sending=True))
        return rows.new_tensor(sent)

    def peek(self, bits: Any) -> Tensor:
        """What the first ``[..., n]`` bits of packets say of their payloads, unchecked.

        All that follows an erased sub-block is erased too. The older packet gives ``n - J`` bits,
        and ends in its CRC. With check bits, those among the n are left out.
        """
        bits = _as_bits("bits", bits, erasures=True)
        rows, length = _rows(bits), bits.shape[-1]
        if self.check_bits is None:
            found = [seeded_packet.masked(x, self.num_bits, self.cell, sending=False) for x in rows]
            return bits.new_tensor(found).view(*bits.shape[:-1], max(length - self.num_bits, 0))
        known = self._widths_for(length, whole=False), self.check_bits
        found = [read_prefix(row, *known, seed_of(self.cell, self.check_bits)) for row in rows]
        # Rows that are no packets read at other lengths, so the commonest length counts.
        lengths = [len(row) for row in found if ERASED not in row] or list(map(len, found))
        length = max(set(lengths), key=lengths.count, default=max(length - self.overhead, 0))
        fitted = [(row + [ERASED] * length)[:length] for row in found]
        return bits.new_tensor(fitted).view(*bits.shape[:-1], length)

    def unpack(self, bits: Any) -> Unpacked:
        """The payloads of whole packets ``[..., b + overhead]``, and which of them hold."""
        bits = _as_bits("bits", bits, erasures=True)
        if (length := bits.shape[-1] - self.overhead) < 0:
            raise InputError(
                f"a packet has at least {self.overhead} bits, but these have {bits.shape[-1]}"
            )
        if self.check_bits is None:
            read = self.peek(bits)
            holds = [
                ERASED not in row
                and seeded_packet.crc_bits_of(row[:length], self.crc_bits) == row[length:]
                for row in _rows(read)
            ]
            payload, valid = read[..., :length], bits.new_tensor(holds).bool()
        else:
            code = self._hash_code(self._widths_for(bits.shape[-1], whole=True))
            indices = bits_to_indices(bits.reshape(-1, bits.shape[-1]), code.widths)
            spread = indices_to_bits(code.data(indices.clamp(min=0)), code.widths)
            payload = spread[:, _data_places(code, bits.device)].view(*bits.shape[:-1], length)
            valid = code.holds(indices)
        valid = valid.view(bits.shape[:-1])
        return Unpacked(payload.where(valid[..., None], ERASED), valid)


def as_packet(packet: Any, num_bits: Sequence[int]) -> Packet | None:
    """Refuse what is no packet for codebooks of these ``num_bits``; one entry serves them all."""
    if packet is None:
        return None
    if not isinstance(packet, Packet):
        raise InputError(f"packet must be a uura_torch.Packet, got {type(packet).__name__}")
    own = packet.num_bits if isinstance(packet.num_bits, tuple) else (packet.num_bits,)
    if own != tuple(num_bits) and (
        len({*own, *num_bits}) > 1 or 1 not in (len(own), len(num_bits))
    ):
        given = num_bits[0] if len(num_bits) == 1 else tuple(num_bits)
        raise InputError(
            f"the packet has sub-blocks of {packet.num_bits} bits, but the codebook has J = {given}"
        )
    return packet
