"""How surely some samples hold codewords, in nats, whatever the noise and the users' gains.

A sub-slot's strongest P beams span P of its n0 dimensions. Without codewords that span is
isotropic, so a codeword's share e in it is Beta(P, n0 - P), and x = -(n0 - (P + 1)/2)·ln(1 - e)
is Gamma(P) very nearly. A codeword that was sent has a larger x.

What leaks in from a loud signal beside the subcarriers is not isotropic: in each symbol it is
nearly the same on all of them. So codewords that are as flat, such as the all-zero one, give no
evidence beside such a signal.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy import special
from torch import Tensor

from uura_torch.model.codebook import Codebook, energy_of
from uura_torch.model.grid import ResourceGrid
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.model.waveform import Ofdm

_MAX_BEAMS = 8
_LOADS = ((1, 24.0), (32, 12.0))
"""The two alternatives to noise: so many codewords, each of which adds this much to its x."""
_ENTRIES = 2**20
_LOUD_BESIDE = 1.25
"""The mean power beside the subcarriers, over that on them, from which a leak is feared."""
_FLAT, _OVER_CHANCE = 0.3, 4.0
"""A flat codeword has this share of its energy in its symbols' means, and so many times chance."""
_LINEAR_BITS, _FACTORS = 30, 4
"""From 2³⁰ on, adding 1 changes nothing in single precision, which holds four such factors."""


def beams_of(covariance: Tensor, length: int) -> Tensor:
    """``[M, P]``, which takes samples with this ``covariance`` to their strongest directions."""
    count = max(1, min(len(covariance), _MAX_BEAMS, length // _MAX_BEAMS))
    return torch.linalg.eigh(covariance).eigenvectors[:, -count:]


def codeword_energies(y: Tensor, codebook: Codebook) -> Tensor:
    """x for every codeword: ``[..., n0, P]`` to ``[..., size]``."""
    length, count = y.shape[-2:]
    gram = y.mH @ y
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    diagonal += 1e-5 * diagonal.real.sum(-1, keepdim=True) + 1e-30
    span = torch.linalg.solve_triangular(
        torch.linalg.cholesky_ex(gram).L.mH, y, upper=True, left=False
    )
    shares = codebook.correlation_energy(span).clamp_(max=0.999)
    return shares.neg_().add_(1).log_().mul_((count + 1) / 2 - length)


def _summed_softplus(bits: Tensor) -> Tensor:
    """Σ ln(1 + 2ᵇ) over the last axis of ``bits``, which it overwrites.

    The logarithm is the costly part, so it is taken of products of several terms.
    """
    bounded = bits.clamp(max=_LINEAR_BITS)
    beyond = bits.sub_(bounded).sum(-1)
    terms = bounded.exp2_().add_(1).unflatten(-1, (math.gcd(bits.shape[-1], _FACTORS), -1))
    return terms.prod(-2).log_().sum(-1) + math.log(2) * beyond


def codeword_evidence(x: Tensor, count: int) -> Tensor:
    """The log-likelihood ratio of codewords to none, from ``x [..., size]`` of ``count`` beams."""
    ratios, size = [], x.shape[-1]
    for users, excess in _LOADS:
        prior, gain = min(users / size, 1 / 8), excess / count
        slope, intercept = (
            gain / (1 + gain),
            math.log(prior / (1 - prior)) - count * math.log1p(gain),
        )
        log2_odds = torch.add(x.new_tensor(intercept / math.log(2)), x, alpha=slope / math.log(2))
        ratios.append(_summed_softplus(log2_odds) + size * math.log1p(-prior))
    return torch.maximum(*ratios)


def subcarrier_tones(ofdm: Ofdm, offsets: Tensor) -> Tensor:
    """``[F, subcarriers, fft_size]``: the DFT of the grid, moved by ``offsets [F]`` subcarriers."""
    places = (
        ofdm.first_subcarrier + torch.arange(ofdm.grid.num_subcarriers) + offsets.double()[:, None]
    )
    cycles = places[..., None] * torch.arange(ofdm.fft_size) / ofdm.fft_size
    return torch.exp(-2j * math.pi * cycles).to(torch.complex64)


def flat_codewords(codebook: Codebook, grid: ResourceGrid) -> Tensor:
    """The indices of the codewords that change little from subcarrier to subcarrier."""
    width = grid.num_subcarriers
    means = torch.eye(grid.num_symbols, dtype=torch.complex64).repeat_interleave(width, 0)
    shares = codebook.correlation_energy(means) / width
    return (shares > max(_FLAT, _OVER_CHANCE / width)).nonzero()[:, 0]


def _is_loud_beside(windows: Tensor, values: Tensor, ofdm: Ofdm) -> Tensor:
    """``[R, F]``: whether the ``windows [R, ...]`` of samples are much louder beside the grid.

    ``values [R, F, ...]`` are their DFT on the grid, under each of F offsets.
    """
    size, width = ofdm.fft_size, ofdm.grid.num_subcarriers
    on_the_grid = energy_of(values.flatten(2)) / size
    beside = energy_of(windows.flatten(1))[:, None] - on_the_grid
    return beside * width > _LOUD_BESIDE * max(size - width, 1) * on_the_grid


@dataclass(frozen=True)
class Excerpt:
    """Some beams of a recording, ``[N, P]``, to be tried for frames of up to ``num_slots``."""

    samples: Tensor
    ofdm: Ofdm
    codebooks: SlotCodebooks
    num_slots: int
    ignored: frozenset[int] = frozenset()
    """Codewords that give no evidence."""
    counts_leaks: bool = False
    """Whether flat codewords give evidence even beside a loud signal."""

    @classmethod
    def of(cls, beams: Tensor, ofdm: Ofdm, codebooks: SlotCodebooks, num_slots: int) -> "Excerpt":
        """Without DC, and at a scale that single precision can square."""
        beams = beams - beams.mean(0)
        beams /= torch.view_as_real(beams).abs().max().clamp(min=1e-37)
        return cls(beams.to(torch.complex64), ofdm, codebooks, num_slots)

    @cached_property
    def bodies(self) -> Tensor:
        return self.ofdm.bodies(self.num_slots)

    def _energies(
        self, keys: Tensor, offsets: Tensor, turn_only: bool
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Some rows of ``keys``, each a codebook's number and its bodies, with their x."""
        size, grid = self.ofdm.fft_size, self.ofdm.grid
        inside = (keys[:, 1] >= 0) & (keys[:, -1] + size <= len(self.samples))
        tones = subcarrier_tones(self.ofdm, offsets * (not turn_only)).flatten(0, 1).mT
        windows = self.samples.unfold(0, min(size, len(self.samples)), 1)
        for book in keys[inside, 0].unique().tolist():
            codebook, own = self.codebooks[book], (inside & (keys[:, 0] == book)).nonzero()[:, 0]
            entries = len(offsets) * (grid.size**2 + codebook.size) + grid.num_symbols * size
            for rows in own.split(_ENTRIES // entries + 1):
                lags = keys[rows, 1:] - keys[rows, 1:2]
                turns = torch.exp(-2j * math.pi / size * offsets[:, None] * lags[:, None])
                turns = (turns * self.ofdm.phases(lags).conj()[:, None]).to(tones)
                samples = windows[keys[rows, 1:]]
                values = (samples @ tones).unflatten(-1, (len(offsets), -1))
                y = (values.permute(0, 3, 1, 4, 2) * turns[..., None, None]).flatten(2, 3)
                x = codeword_energies(y, codebook)
                if not self.counts_leaks and (loud := _is_loud_beside(samples, y, self.ofdm)).any():
                    x[..., flat_codewords(codebook, grid)] *= ~loud[..., None]
                x[..., [index for index in self.ignored if index < codebook.size]] = 0
                yield rows, x

    def _keys(self, starts: Tensor, slots: Tensor) -> Tensor:
        starts, slots = torch.broadcast_tensors(starts, slots)
        books = slots * (not self.codebooks.shared)
        return torch.cat([books[..., None], starts[..., None] + self.bodies[slots]], -1)

    def evidence(
        self, starts: Tensor, slots: Tensor, offsets: Tensor, turn_only: bool = False
    ) -> Tensor:
        """``[..., F]``: that of sub-slots ``slots`` of frames at ``starts``, NaN off the ends.

        The carrier is off by ``offsets [F]`` subcarriers. With ``turn_only`` each symbol turns by
        as much as a whole, as under 5G's phase term, and its subcarriers stay where they are.
        """
        keys = self._keys(starts, slots)
        distinct, back = keys.flatten(0, -2).unique(dim=0, return_inverse=True)
        found = torch.full((len(distinct), len(offsets)), math.nan)
        for rows, x in self._energies(distinct, offsets, turn_only):
            found[rows] = codeword_evidence(x, self.samples.shape[1])
        return found[back].view(*keys.shape[:-1], len(offsets))

    def steady(self, start: int, num_slots: int, offset: float, across: bool = True) -> set[int]:
        """The codewords that go on beyond a frame, or show at any timing. They are no device's.

        A signal beside the subcarriers leaks into all of them alike, as the all-zero codeword does.
        Without ``across``, it is not known where the frame ends, and only other timings count.
        """
        count, found = self.samples.shape[1], set()
        half = (self.ofdm.fft_size + min(self.ofdm.prefix)) // 2
        bodies, length = self.bodies[:num_slots], self.ofdm.num_samples(num_slots)
        for slot in {0, num_slots // 2, num_slots - 1}:
            before = -int(bodies[slot, -1]) - self.ofdm.fft_size
            after = length + before + self.ofdm.num_samples(1)
            for shifts in ([0, -half, half], [0, before, after])[: 1 + across]:
                keys = self._keys(start + torch.tensor(shifts), torch.tensor(slot))
                parts = [x[:, 0] for _, x in self._energies(keys, torch.tensor([offset]), False)]
                if len(x := torch.cat(parts) if parts else torch.zeros(0)) > 1:
                    level = float(special.gammainccinv(count, 1 / x.shape[1]))
                    found.update((x.amin(0) > level).nonzero()[:, 0].tolist())
        return found
