"""A ``ChannelModel``'s forecast, as one more piece of evidence for a link."""

from typing import Any

import torch
from torch import Tensor

from uura_torch.forecasting.channel_model import ChannelModel
from uura_torch.forecasting.forecast import to_beams
from uura_torch.layers.state import map_tensors
from uura_torch.model.codebook import power_of
from uura_torch.network import thresholds
from uura_torch.network.features.pairs import PairView
from uura_torch.network.features.sides import Sides


def _continued(memory: Any, fresh: Any, before: Tensor) -> Any:
    """The memory of the node ``before`` each one, and a ``fresh`` one where there is none."""
    return map_tensors(
        lambda old, new: old[before].where((before >= 0).view(-1, *[1] * (new.ndim - 1)), new),
        memory,
        fresh,
    )


def _one_way(model: ChannelModel, beams: Tensor, noise: Tensor, before: Tensor) -> Tensor:
    """``[L - 1, N, N]``: how each node's forecast fits the next nodes, against the null."""
    power, memory, ratios = power_of(beams), None, []
    level = power.maximum(noise)
    null = -beams.shape[-1] * (level.log() + power / level)
    for slot in range(len(beams) - 1):
        fresh = model.start(beams[slot])
        memory = _continued(memory, fresh, before[slot]) if slot else fresh
        memory = model(memory, beams[slot], noise[slot], torch.ones_like(noise[slot]))
        density = model.predict(memory).rough_density(beams[slot + 1], noise[slot + 1, :, None])
        ratios.append(density - null[slot + 1])
    return torch.stack(ratios)


def channel_model_scores(pairs: PairView) -> Tensor | None:
    """``[L - 1, N, N]``: the channel model's log-likelihood ratio of each head with each tail.

    It is the mean of both directions, and None if there is no model or it cannot be used.
    """
    return pairs.once("channel model", lambda: _both_ways(pairs.model, pairs.sides))


def _both_ways(model: ChannelModel | None, sides: Sides) -> Tensor | None:
    x, whitener, neighbours = sides.nodes.snapshots, sides.state.clutter.whitener, sides.neighbour
    if model is None or len(x.mean) < 2 or x.mean.shape[-1] > thresholds.MOST_MODEL_BEAMS:
        return None
    real = next(model.parameters(), torch.empty(0)).dtype
    beams = to_beams(whitener.undo(x.mean[:, :, 0])).to(real.to_complex())
    noise = (x.variance[..., 0] * whitener.noise_gain).to(real)
    ahead = _one_way(model, beams, noise, neighbours[1])
    behind = _one_way(model, beams.flip(0), noise.flip(0), neighbours[0].flip(0))
    return (ahead + behind.flip(0).mT) / 2
