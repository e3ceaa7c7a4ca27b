"""Sionna's polar code with 5G's frozen bits and CRC, repeated to any length."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from uura_torch.errors import InputError

CRCS = {11: "CRC11", 16: "CRC16", 24: "CRC24C"}
_SHORTEST, _LONGEST = 32, 1024
_BATCH = 32


def require_sionna() -> None:
    """Refuse to go on without the extra."""
    try:
        with torch.random.fork_rng(devices=[]):
            import sionna.phy.fec.polar  # noqa: F401
    except ImportError as error:
        raise InputError(
            "the scheme 'pilots' takes its polar code from Sionna: install the extra, by "
            "pip install 'uura_torch[sionna]'"
        ) from error


class PolarCode:
    """``count`` bits in ``length`` coded ones. It is decoded by successive cancellation lists."""

    def __init__(self, count: int, length: int, crc_bits: int, list_size: int) -> None:
        require_sionna()
        from sionna.phy.fec.crc import CRCEncoder
        from sionna.phy.fec.polar import PolarEncoder, PolarSCLDecoder
        from sionna.phy.fec.polar.utils import generate_5g_ranking

        self.count, self.length = count, length
        self._mother = min(2 ** max(length.bit_length() - 1, 0), _LONGEST)
        if self._mother < max(count + crc_bits + 1, _SHORTEST):
            raise InputError(
                f"the {length // 2} channel uses beside the pilot are too few for a polar code of "
                f"{count} bits and a CRC of {crc_bits}"
            )
        frozen, crc = generate_5g_ranking(count + crc_bits, self._mother)[0], CRCS[crc_bits]
        self._crc = CRCEncoder(crc, device="cpu")
        self._encoder = PolarEncoder(frozen, self._mother, device="cpu")
        self._decoder = PolarSCLDecoder(
            frozen, self._mother, list_size, crc, return_crc_status=True, device="cpu"
        )

    def encode(self, bits: Tensor) -> Tensor:
        """``[K, count]`` to ``[K, length]``."""
        coded: Tensor = self._encoder(self._crc(bits.float()))
        return coded[:, torch.arange(self.length) % self._mother]

    def decode(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """The log-odds of a 1, ``[K, length]``, to the bits and to whether their CRC holds."""
        copies = pad(logits, (0, -self.length % self._mother)).unflatten(1, (-1, self._mother))
        bits, valid = zip(*map(self._decoder, copies.sum(1).float().split(_BATCH)), strict=True)
        return torch.cat(bits)[:, : self.count].long(), torch.cat(valid).flatten().bool()
