"""The outer tree code of coupled random access, which the uncoupled schemes do without."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.model.messages import bits_to_indices, indices_to_bits
from uura_torch.model.outer_code import OuterCode
from uura_torch.support.checks import as_integers

PAPER_PARITY = (0, *[9] * 28, 12, 12, 12)


class TreeCode(OuterCode):
    """Sub-block l holds J - parity[l] message bits, then parity[l] check bits.

    Each check bit is a random linear function of the message bits of all earlier sub-blocks.
    The functions are fixed by J and ``parity``, so transmitter and receiver agree on them.
    """

    def __init__(self, num_bits: int, parity: Any = PAPER_PARITY) -> None:
        lengths = as_integers("parity", parity)
        if lengths.ndim != 1 or len(lengths) == 0 or lengths[0] != 0:
            raise InputError("parity must list the check bits of each sub-block, starting with 0")
        if lengths.min() < 0 or lengths.max() > num_bits:
            raise InputError(f"each entry of parity must lie in 0..{num_bits}, the bits J")
        self.num_bits = num_bits
        self.parity: list[int] = lengths.tolist()
        self.profile = tuple(self.parity)
        self.payload_bits = int((num_bits - lengths).sum())
        self._is_payload = (torch.arange(num_bits) < (num_bits - lengths)[:, None]).flatten()
        # The Mersenne twister that torch used in release 0.1. NumPy guarantees its stream.
        words = np.random.RandomState(0)
        # _checks[l][i, m]: the check bits of sub-block m that message bit i of sub-block l flips.
        self._checks = []
        for slot, length in enumerate(self.parity):
            shape = num_bits - length, len(lengths)
            draws = torch.from_numpy(words.randint(2**32, size=shape, dtype=np.uint32).astype("i8"))
            draws[:, : slot + 1] = 0
            self._checks.append(draws % 2**lengths)

    def contribution(self, slot: int, indices: Tensor) -> Tensor:
        """What codewords ``[S]`` of one sub-slot add (XOR) to all check bits, ``[S, L]``."""
        total = indices.new_zeros(len(indices), len(self.parity))
        for position, flips in enumerate(self._checks[slot].to(indices.device)):
            total ^= ((indices[:, None] >> (self.num_bits - 1 - position)) & 1) * flips
        return total

    def start(self, device: torch.device) -> Tensor:
        """A path's state is the check bits that its message bits imply for each sub-block."""
        return torch.zeros(1, len(self.parity), dtype=torch.int64, device=device)

    def expected(self, state: Tensor, slot: int) -> Tensor:
        return state[:, slot]

    def carried(self, words: Tensor, slot: int) -> Tensor:
        return words % 2 ** self.parity[slot]

    def advanced(self, state: Tensor, words: Tensor, slot: int) -> Tensor:
        distinct, places = words.unique(return_inverse=True)
        return state ^ self.contribution(slot, distinct)[places]

    def encode(self, payload: Tensor) -> Tensor:
        """Message bits ``[K, payload_bits]`` to codeword indices ``[K, L]``."""
        bits = payload.new_zeros(len(payload), len(self._is_payload))
        bits[:, self._is_payload] = payload
        indices = bits_to_indices(bits, self.num_bits)
        for slot in range(len(self.parity)):
            indices ^= self.contribution(slot, indices[:, slot])
        return indices

    def payload(self, indices: Tensor) -> Tensor:
        """Codeword indices ``[K, L]`` to message bits, without the check bits."""
        return indices_to_bits(indices, self.num_bits)[..., self._is_payload]
