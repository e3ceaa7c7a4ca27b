"""A solver and a channel model as one differentiable, batched module."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from uura_torch.forecasting.channel_model import ChannelModel
from uura_torch.forecasting.forecast import Forecast, to_beams
from uura_torch.layers.state import Classes, log_gain
from uura_torch.layers.unrolled import UnrolledSolver
from uura_torch.maths.likelihood import observe_normalised
from uura_torch.model.codebook import Codebook, abs2, as_codebook
from uura_torch.model.messages import indices_to_bits
from uura_torch.model.signals import as_signal
from uura_torch.support.checks import as_slot_power, check_slot_power

_SPARE_CANDIDATES = 0.4
# In nats: the cost of a user that no class follows, and of two classes on one codeword.
_STRANGER = 13.0
_COLLISION = 8.0
_BALANCING_STEPS = 4


class SoftMessages(NamedTuple):
    """For each of K classes and L sub-slots, a distribution over S candidate codewords."""

    candidates: Tensor
    """``[B, L, S]``. Class k is founded by candidate k of the first sub-slot."""
    log_probabilities: Tensor
    """``[B, K, L, S]``."""
    gamma: Tensor
    """The activity vectors after each layer, ``[depth, B, L, 2^J]``."""

    @property
    def indices(self) -> Tensor:
        """The likeliest codewords, ``[B, K, L]``."""
        return self.candidates.gather(-1, self.log_probabilities.argmax(-1).mT).mT

    @property
    def bits(self) -> Tensor:
        """The probability that each bit is 1, ``[B, K, L·J]``."""
        num_bits = self.gamma.shape[-1].bit_length() - 1
        ones = indices_to_bits(self.candidates.unsqueeze(-1), num_bits).to(self.log_probabilities)
        return torch.einsum("bkls,blsj->bklj", self.log_probabilities.exp(), ones).flatten(-2)


def _snapshots(
    y: Tensor, codebook: Codebook, gamma: Tensor, indices: Tensor
) -> tuple[Tensor, Tensor]:
    """Each candidate's channel by leave-one-out LMMSE, ``[B, S, M]``, and its noise ``[B, S]``."""
    shapes, shares = codebook.modes
    words = codebook.columns(indices, y.dtype) * shapes[0].to(y)[:, None]
    model = codebook.covariance(gamma) + torch.eye(codebook.length).to(y)
    filters = torch.linalg.solve(model, words)
    expected = (words.conj() * filters).real.sum(-2)
    noise = (1 / expected - gamma.gather(-1, indices) * float(shares[0])).clamp(min=1)
    return filters.mH @ y / expected.unsqueeze(-1), noise


def _balanced(scores: Tensor) -> Tensor:
    """Log-probabilities of a match from ``scores [B, K, S]``, in which classes seldom share."""
    scores = scores.log_softmax(-1)
    for _ in range(_BALANCING_STEPS):
        # Each class gives way to the others' claims, as in belief propagation for matchings.
        claims = scores.exp()
        free = (1 - (claims.sum(-2, keepdim=True) - claims)).clamp(min=math.exp(-_COLLISION))
        scores = (scores + free.log() / _BALANCING_STEPS).log_softmax(-1)
    return scores


class LearnedDecoder(nn.Module):
    """The unrolled layers detect, and the channel model stitches.

    It goes through the sub-slots once, with every choice made soft, and trains a channel model from
    y to messages. It is told the number of users. :class:`Receiver` decodes far better.
    """

    def __init__(self, solver: UnrolledSolver, channel_model: ChannelModel) -> None:
        super().__init__()
        self.solver, self.channel_model = solver, channel_model

    def forward(
        self, y: Any, codebook: Any, num_active: int, slot_power: Any = None
    ) -> SoftMessages:
        """``y`` is ``[B, L, n0, M]`` in noise units. The layers start from γ = 0."""
        codebook = as_codebook(codebook, differentiable=True)
        y = as_signal(y, codebook, "[B, L, n0, M]", range(4, 5), differentiable=True)
        powers = as_slot_power([1.0] * y.shape[1] if slot_power is None else slot_power, True)
        check_slot_power(powers, y.shape[1])
        energy = codebook.energy.to(y.real)
        count = min(num_active, codebook.size)
        width = min(math.ceil(count * (1 + _SPARE_CANDIDATES)), codebook.size)
        precision = next(self.solver.parameters()).dtype
        memory, centres = None, y.real.new_zeros(len(y), count)
        candidates, choices, gammas = [], [], []
        for position, signal in enumerate(y.unbind(1)):
            observation = observe_normalised(signal, codebook)
            power = energy / energy.mean() * powers[position].to(energy)
            classes = Classes(centres, power.log()) if position else None
            iterates = self.solver.iterates(observation.zeros(), observation, classes)
            gamma = iterates[-1].gamma
            listed = gamma.topk(width).indices
            values, noise = _snapshots(signal, codebook, gamma, listed)
            beams = to_beams(values * power[listed].rsqrt().unsqueeze(-1)).to(
                precision.to_complex()
            )
            noise = (noise / power[listed]).to(precision)
            if memory is None:
                memory = self.channel_model.start(beams[:, :count].flatten(0, 1))
                choice = (torch.eye(count, width).to(noise) - 1).expand(len(y), -1, -1) * 1e4
            else:
                choice = self._choose(self.channel_model.predict(memory), beams, noise)
            weights = choice.exp()
            snapshot = (
                weights.to(beams) @ beams,
                (weights @ noise.unsqueeze(-1))[..., 0],
                weights.square().sum(-1),
            )
            memory = self.channel_model(memory, *(x.flatten(0, 1) for x in snapshot))
            gains = log_gain(gamma.gather(-1, listed)) - power[listed].log()
            centres = centres + ((weights.to(gains) @ gains.unsqueeze(-1))[..., 0] - centres) / (
                position + 1
            )
            candidates.append(listed)
            choices.append(choice)
            gammas.append(torch.stack([iterate.gamma for iterate in iterates[1:]]))
        return SoftMessages(
            torch.stack(candidates, 1), torch.stack(choices, 2), torch.stack(gammas, 2) / energy
        )

    @staticmethod
    def _choose(forecast: Forecast, beams: Tensor, noise: Tensor) -> Tensor:
        batch, _, num_antennas = beams.shape
        forecast = Forecast(*(field.view(batch, -1, 1, num_antennas) for field in forecast))
        present = forecast.log_density(beams[:, None], noise[:, None, :, None])
        ratio = abs2(beams).mean(-1) / noise
        excess = torch.minimum(ratio, ratio.clamp(min=1).log() + 1 + _STRANGER / num_antennas)
        absent = -num_antennas * (noise.log() + excess)
        return _balanced(present - absent[:, None])
