"""What a layer should have found, and how far it was from that. Only training sees the truth."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from torch.nn.functional import pad, softplus

from uura_torch.layers.state import map_tensors
from uura_torch.model.codebook import abs2
from uura_torch.network.beams import BeamHistory
from uura_torch.network.chain_sums import at
from uura_torch.network.features.pairs import Pairs
from uura_torch.network.features.sides import Sides
from uura_torch.network.layer import Proposal
from uura_torch.network.link import Links
from uura_torch.network.state import Residual, at_nodes
from uura_torch.support.tracing import traced

_EARLIER_ROUNDS, _FITS = 0.3, 0.1
"""The weights, beside the last round's links, of the earlier rounds and of ``Links.fits``."""
_RIVALS = 32
"""A sent codeword must lead so many of the strongest idle ones."""
_BEAMS = 2048
"""About so many beams of an example train their forecaster."""


class Example(NamedTuple):
    """A training example: what one layer proposed, with the truth about it."""

    pairs: Pairs
    links: Tensor
    """``[E]``: whether both nodes are the same user's."""
    fits: Tensor
    """``[E]``: whether a user sent both codewords."""
    senders: Tensor
    """``[L, N, K]``: who sent each node's codeword."""
    unseen: Tensor
    """The mean number of users in a sub-slot who got no node."""
    beams: tuple[BeamHistory, Tensor]
    """The history on either side of some true links, and the beams that came across them."""


def _beams_across(sides: Sides, pairs: Pairs, links: Tensor) -> tuple[BeamHistory, Tensor]:
    """The history at both ends of some true ``links [E]``, and the beams at the other end."""
    chosen = links.nonzero()[:, 0]
    chosen = chosen[:: 1 + len(chosen) * sides.beams.shape[-1] // _BEAMS]
    heads, tails = pairs.heads[chosen], pairs.tails[chosen]
    places = torch.cat([heads, tails + pairs.real.numel()])
    history = map_tensors(lambda x: x.flatten(0, 2)[places], sides.history)
    return history, sides.beams.flatten(0, 1)[torch.cat([tails, heads])]


def labelled(proposal: Proposal, sent: Tensor) -> Example:
    """Each user of ``sent [K, L]`` gets one node a sub-slot: its own track's, if it has one.

    -1 marks a user who is off the air.
    """
    state, _, nodes, sides, pairs, settled = proposal
    tracks, on_air = state.tracks, sent >= 0
    sent = sent.where(on_air, -2)
    is_settled = (settled.indices[:, None] == sent).all(2).any(0)
    senders = (nodes.indices[:, :, None] == sent.T[:, None]) & ~is_settled
    # Tracks that cross on a shared codeword must part at one cut only. The past decides whose the
    # node is, so it is the later cut.
    lags = torch.arange(sent.shape[1], device=sent.device)
    lags = lags[:, None] - lags
    weights = 0.6 ** lags.abs() * torch.where(lags > 0, 0.6, 0.1)
    agreement = at_nodes(
        weights @ (tracks.indices[..., None] == sent.T).to(weights),
        nodes.track[:, : nodes.num_held],
    )
    agreement = pad(agreement, (0, 0, 0, nodes.track.shape[1] - nodes.num_held))
    energy = abs2(nodes.snapshots.mean.detach()).sum((2, 3)).float().log1p()
    strength = (senders * energy[..., None]).amax(1).median(0).values
    closeness = -(energy[..., None] - strength).abs() / 100
    worth = senders * (2 + 8 * agreement + closeness + strength / 100)
    owners = torch.full(nodes.indices.shape, -1)
    for owner, own in zip(owners, worth.nan_to_num(0).cpu(), strict=True):
        # Under torch.func a tensor has no memory for NumPy to share.
        gains = np.array(own.tolist()).reshape(own.shape) if traced() else own.numpy()
        node, user = map(torch.from_numpy, linear_sum_assignment(gains, maximize=True))
        owner[node] = user.where(own[node, user] > 0, -1)
    owners, flat = owners.flatten().to(sent.device), senders.flatten(0, 1)
    # A copy of a codeword is no user's, unless two users sent it.
    senders = senders & (owners >= 0).view(*senders.shape[:2], 1)
    links = (owners[pairs.heads] == owners[pairs.tails]) & (owners[pairs.heads] >= 0)
    fits = (flat[pairs.heads] & flat[pairs.tails]).any(1)
    unseen = (on_air[~is_settled].sum() - (owners >= 0).sum()) / sent.shape[1]
    return Example(pairs, links, fits, senders, unseen, _beams_across(sides, pairs, links))


def _shares(links: Links, num_active: int | None) -> tuple[Tensor | float, Tensor | float]:
    """What the links' and the count's loss are divided by. Neither looks at the labels."""
    if num_active is not None:
        return 10 * (3 + num_active) ** 0.5, 3 + num_active
    chance = links.rounds[-1].detach().sigmoid()
    return 10 * (3 + (chance * (1 - chance)).sum()).sqrt(), 3 + links.unseen.detach()


def link_loss(links: Links, labels: Example, num_active: int | None = None) -> Tensor:
    """The cross-entropy of the links, and of each node given that its chain is right so far.

    The latter makes the product along a track the probability of the whole of it. Without
    ``num_active``, an example counts by the network's own certainty, so that a hopeless one cannot
    drown the others. That weight has no gradient.
    """
    truth = labels.links.to(links.odds)
    by_round = cross_entropy(links.rounds, truth.expand_as(links.rounds), reduction="none").sum(1)
    total = by_round[-1] + _EARLIER_ROUNDS * by_round[:-1].mean()
    total = total + _FITS * cross_entropy(links.fits, labels.fits.to(truth), reduction="sum")
    alive, right, asked = torch.zeros_like(labels.senders[0]), [], []
    for senders, before in zip(labels.senders, links.neighbours[1], strict=True):
        inherited = at(alive, before) | (before < 0)[:, None]
        alive = senders & inherited
        right.append(alive.any(1))
        asked.append(inherited.any(1) | (before < 0))
    weights = (torch.stack(asked) & labels.pairs.real) * (
        0.2 + 0.8 * (links.neighbours >= 0).any(0)
    )
    total = total + cross_entropy(
        links.odds, torch.stack(right).to(truth), weights.to(truth), reduction="sum"
    )
    # Poisson's deviance.
    expected, seen = links.unseen, labels.unseen.to(truth)
    deviance = expected - seen + seen.xlogy(seen) - seen * (expected + 1e-6).log()
    shares = _shares(links, num_active)
    return total / shares[0] + deviance / shares[1]


def detection_loss(residual: Residual, held: Tensor, sent: Tensor) -> Tensor:
    """How far the sent codewords that are not ``held`` are from leading the idle ones."""
    excess = (residual.excess / 2).asinh()
    on_air, sent = sent.T >= 0, sent.clamp(min=0)
    idle = excess.scatter(1, sent.T, -1e3).topk(min(_RIVALS, excess.shape[1])).values
    missing = ~(held[:, None] == sent).any(0).T & on_air
    margins = 4 * (idle[:, None] - excess.gather(1, sent.T)[..., None])
    return (softplus(margins).clamp(max=6).mean(2) * missing).sum() / (missing.sum() + 20)
