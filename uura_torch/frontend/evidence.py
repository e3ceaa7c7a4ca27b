"""How surely some samples hold codewords, in nats, whatever the noise and the users' gains.

A sub-slot's strongest P beams span P of its n0 dimensions. Without codewords that span is
isotropic, so a codeword's share e in it is Beta(P, n0 - P), and x = -(n0 - (P + 1)/2)·ln(1 - e)
is Gamma(P) very nearly. A codeword that was sent has a larger x.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from uura_torch.model.codebook import Codebook
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.model.waveform import Ofdm

_MAX_BEAMS = 8
_LOADS = ((1, 24.0), (32, 12.0))
"""The two alternatives to noise: so many codewords, each of which adds this much to its x."""
_ENTRIES = 2**20


def beams_of(covariance: Tensor, length: int) -> Tensor:
    """``[M, P]``, which takes samples with this ``covariance`` to their strongest directions."""
    count = max(1, min(len(covariance), _MAX_BEAMS, length // _MAX_BEAMS))
    return torch.linalg.eigh(covariance).eigenvectors[:, -count:]


def codeword_evidence(y: Tensor, codebook: Codebook) -> Tensor:
    """The log-likelihood ratio of codewords to none, for each sub-slot of ``y [..., n0, P]``."""
    length, count = y.shape[-2:]
    gram = y.mH @ y
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    diagonal += 1e-5 * diagonal.real.sum(-1, keepdim=True) + 1e-30
    span = torch.linalg.solve_triangular(
        torch.linalg.cholesky_ex(gram).L.mH, y, upper=True, left=False
    )
    shares = codebook.correlation_energy(span).clamp_(max=0.999)
    x = shares.neg_().add_(1).log_().mul_((count + 1) / 2 - length)
    ratios = []
    for users, excess in _LOADS:
        prior, gain = min(users / codebook.size, 1 / 8), excess / count
        odds = x * (gain / (1 + gain)) + (math.log(prior / (1 - prior)) - count * math.log1p(gain))
        # ln(1 + eˣ), several times faster than softplus.
        total = torch.maximum(odds, odds.clamp(max=30).exp_().add_(1).log_()).sum(-1)
        ratios.append(total + codebook.size * math.log1p(-prior))
    return torch.maximum(*ratios)


def subcarrier_tones(ofdm: Ofdm, offsets: Tensor) -> Tensor:
    """``[F, subcarriers, fft_size]``: the DFT of the grid, moved by ``offsets [F]`` subcarriers."""
    places = (
        ofdm.first_subcarrier + torch.arange(ofdm.grid.num_subcarriers) + offsets.double()[:, None]
    )
    cycles = places[..., None] * torch.arange(ofdm.fft_size) / ofdm.fft_size
    return torch.exp(-2j * math.pi * cycles).to(torch.complex64)


@dataclass(frozen=True)
class Excerpt:
    """Some beams of a recording, ``[N, P]``, to be tried for frames of up to ``num_slots``."""

    samples: Tensor
    ofdm: Ofdm
    codebooks: SlotCodebooks
    num_slots: int

    @classmethod
    def of(cls, beams: Tensor, ofdm: Ofdm, codebooks: SlotCodebooks, num_slots: int) -> "Excerpt":
        """Without DC, and at a scale that single precision can square."""
        beams = beams - beams.mean(0)
        beams /= torch.view_as_real(beams).abs().max().clamp(min=1e-37)
        return cls(beams.to(torch.complex64), ofdm, codebooks, num_slots)

    @cached_property
    def bodies(self) -> Tensor:
        return self.ofdm.bodies(self.num_slots)

    def evidence(
        self, starts: Tensor, slots: Tensor, offsets: Tensor, turn_only: bool = False
    ) -> Tensor:
        """``[..., F]``: that of sub-slots ``slots`` of frames at ``starts``, NaN off the ends.

        The carrier is off by ``offsets [F]`` subcarriers. With ``turn_only`` each symbol turns by
        as much as a whole, as under 5G's phase term, and its subcarriers stay where they are.
        """
        starts, slots = torch.broadcast_tensors(starts, slots)
        books = slots * (not self.codebooks.shared)
        keys = torch.cat([books[..., None], starts[..., None] + self.bodies[slots]], -1)
        keys, back = keys.flatten(0, -2).unique(dim=0, return_inverse=True)
        size, grid = self.ofdm.fft_size, self.ofdm.grid
        inside = (keys[:, 1] >= 0) & (keys[:, -1] + size <= len(self.samples))
        tones = subcarrier_tones(self.ofdm, offsets * (not turn_only)).flatten(0, 1).mT
        windows = self.samples.unfold(0, min(size, len(self.samples)), 1)
        found = torch.full((len(keys), len(offsets)), math.nan)
        for book in keys[inside, 0].unique().tolist():
            codebook = self.codebooks[book]
            entries = len(offsets) * (grid.size**2 + codebook.size) + grid.num_symbols * size
            for rows in (
                (inside & (keys[:, 0] == book)).nonzero()[:, 0].split(_ENTRIES // entries + 1)
            ):
                lags = keys[rows, 1:] - keys[rows, 1:2]
                turns = torch.exp(-2j * math.pi / size * offsets[:, None] * lags[:, None])
                turns = (turns * self.ofdm.phases(lags).conj()[:, None]).to(tones)
                values = (windows[keys[rows, 1:]] @ tones).unflatten(-1, (len(offsets), -1))
                y = values.permute(0, 3, 1, 4, 2) * turns[..., None, None]
                found[rows] = codeword_evidence(y.flatten(2, 3), codebook)
        return found[back].view(*starts.shape, len(offsets))
