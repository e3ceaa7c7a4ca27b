"""Giving each class a codeword, and how sure that choice is. A choice of -1 means none."""

import math

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from uura_torch.model.messages import ERASED

_BLOCK = 128


def take(values: Tensor, choice: Tensor, fill: float) -> Tensor:
    """``values[choice]`` along axis 0, with ``fill`` where the choice is none."""
    padding = values.new_full((1, *values.shape[1:]), fill)
    return torch.cat([values, padding])[choice]


def pick(values: Tensor, choices: Tensor, fill: float) -> Tensor:
    """``values [..., S]`` at each row's own ``choices [..., K]``, with ``fill`` for none."""
    padded = torch.nn.functional.pad(values, (0, 1), value=fill)
    return padded.gather(-1, choices % padded.shape[-1])


def chosen_scores(scores: Tensor, choice: Tensor, fill: float) -> Tensor:
    """``scores[..., k, choice[..., k]]``, with ``fill`` where the choice is none."""
    return pick(scores, choice[..., None], fill)[..., 0]


def nearest_class(distances: Tensor) -> Tensor:
    """The paper's rule on ``[..., K, S]``: each codeword picks a class; the closest keeps it."""
    if distances.numel() == 0:
        return torch.full(distances.shape[:-1], ERASED, device=distances.device)
    classes = torch.arange(distances.shape[-2], device=distances.device)
    picked = distances.argmin(-2, keepdim=True) == classes[:, None]
    closest = distances.masked_fill(~picked, math.inf).argmin(-1)
    return closest.masked_fill(~picked.any(-1), ERASED)


def best_match(scores: Tensor, floor: float) -> Tensor:
    """The one-to-one match of highest total score on ``[K, S]``; going without scores ``floor``."""
    surplus = (scores - floor).clamp(min=0).cpu().numpy()
    rows, columns = linear_sum_assignment(surplus, maximize=True)
    useful = surplus[rows, columns] > 0
    choice = torch.full((len(scores),), ERASED)
    choice[rows[useful]] = torch.from_numpy(columns[useful])
    return choice.to(scores.device)


def match_probability(
    scores: Tensor, choice: Tensor, floor: float, moves: Tensor | None = None
) -> Tensor:
    """Posterior of each class's choice, ``[..., K]``, from log-likelihoods ``scores [..., K, S]``.

    A choice competes with going without (``floor``), with swapping codewords with another class,
    and with moving alone. ``moves [K, S]`` scores the moves given the other classes' choices;
    by default only free codewords can be moved to.
    """
    if scores.numel() == 0:
        return scores.new_zeros(scores.shape[:-1])
    others = choice[..., None, :].expand(*choice.shape, -1)
    own, crossed = chosen_scores(scores, choice, floor), pick(scores, others, floor)
    swaps = crossed + crossed.mT - own[..., None, :] - own[..., None]
    swaps = swaps.masked_fill(others == choice[..., None], -math.inf)
    mine = choice[..., None] == torch.arange(scores.shape[-1], device=scores.device)
    if moves is None:
        moves = scores.masked_fill(mine.any(-2, keepdim=True) & ~mine, -math.inf)
    stay = chosen_scores(moves, choice, floor)[..., None]
    rivals = torch.cat([swaps, moves.masked_fill(mine, -math.inf) - stay, floor - stay], dim=-1)
    return torch.sigmoid(-rivals.logsumexp(-1)) * (choice != ERASED)


def row_argmax(scores: Tensor) -> Tensor:
    """``scores.argmax(1)``. On a CPU, NumPy's is ten times faster than torch's."""
    return torch.from_numpy(scores.numpy().argmax(1)) if scores.is_cpu else scores.argmax(1)


def largest(scores: Tensor, count: int) -> Tensor:
    """The positions of the ``count`` largest entries of each row, in no order.

    ``topk`` is slow on long rows, so it only gets the blocks whose maxima are the largest.
    """
    length = scores.shape[1]
    if length % _BLOCK or length < 8 * _BLOCK * count:
        return scores.topk(min(count, length), sorted=False).indices
    blocks = scores.unflatten(1, (-1, _BLOCK)).amax(-1).topk(count, sorted=False).indices
    within = (blocks[..., None] * _BLOCK + torch.arange(_BLOCK, device=scores.device)).flatten(1)
    return within.gather(1, scores.gather(1, within).topk(count, sorted=False).indices)
