"""The list search behind a decoder: on its rows, and on the codewords that it detected."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from uura_torch.list_search.graph import LEAST_PRESENCE, Graph, stands_out
from uura_torch.list_search.rounds import ATTEMPTS, Attempt, find_messages, plainly_right, unlike
from uura_torch.list_search.scores import GainScore, LinkScore, PathScore
from uura_torch.model.outer_code import OuterCode

_MOST_NODES = 2048
"""Of a sub-slot, beside the rows' own. This bounds the size of a graph."""


class Detected(NamedTuple):
    """The S codewords of one sub-slot that may be a user's."""

    words: Tensor
    gains: Tensor
    """``[S]``: in noise units, at a transmit power of 1."""
    noise: float
    """The variance of the noise and interference that disturb an estimate of a gain."""
    size: int
    """The number of codewords in the sub-slot's codebook."""

    @classmethod
    def of(cls, gains: Tensor, noise: float, num_antennas: float) -> "Detected":
        """Those that stand out among the ``gains [2^J]`` of all codewords."""
        best = gains.float().topk(min(_MOST_NODES, int((gains > 0).sum())))
        kept = stands_out(best.values / noise, num_antennas) > LEAST_PRESENCE
        return cls(best.indices[kept], best.values[kept], noise, len(gains))


class Stitched(NamedTuple):
    """A decoder's Q rows, each ``[Q, L]``."""

    indices: Tensor
    """-1 where a row has no codeword."""
    probability: Tensor
    """That each codeword is the user's, if the row's earlier ones are."""
    energies: Tensor
    """The gain that each shows."""


class Checked(NamedTuple):
    """The Q messages whose checks hold."""

    indices: Tensor
    """``[Q, L]``."""
    confidence: Tensor
    gains: Tensor
    bounded: bool
    """Whether the search stopped at its bound."""


def _nodes(
    rows: Stitched, taken: Tensor, detected: Sequence[Detected], num_antennas: float
) -> tuple[Tensor, ...]:
    """The words, gains, presence and rows ``[L, N]`` of the rows' and the ``detected`` nodes.

    The codewords of the messages ``taken [P, L]`` get a node that is nobody's to own.
    """
    linked = rows.probability.maximum(pad(rows.probability[:, 1:], (0, 1)) * (rows.indices >= 0))
    columns = []
    for slot, (words, gains, noise, _) in enumerate(detected):
        own = (rows.indices[:, slot] >= 0).nonzero()[:, 0]
        further = ~torch.isin(words, torch.cat([rows.indices[:, slot], taken[:, slot]]))
        words = torch.cat([rows.indices[own, slot], words[further], taken[:, slot]])
        gains = pad(torch.cat([rows.energies[own, slot].float(), gains[further]]), (0, len(taken)))
        rest = 0, len(words) - len(own)
        presence = stands_out(gains / noise, num_antennas) * (gains > 0)
        presence = presence.maximum(pad(linked[own, slot].float(), rest))
        columns.append((pad(words, (0, 1), value=-1), gains, presence, pad(own, rest, value=-1)))
    words = pad_sequence([column[0] for column in columns], True, -1)
    fields = (
        torch.stack([pad(x[n], (0, words.shape[1] - len(x[n])), value=fill) for x in columns])
        for n, fill in ((1, 0), (2, 0), (3, -1))
    )
    return words, *fields


def _links(rows: Stitched, holders: Tensor, presence: Tensor) -> Tensor:
    """``[L - 1, N, N]``: the rows' own links, and their doubt shared out among the other nodes."""
    same = (holders[:-1, :, None] == holders[1:, None]) & (holders[1:, None] >= 0)
    chance = pad(rows.probability.float().T, (0, 1))[1:].gather(1, holders[1:] % (len(rows[0]) + 1))
    links = same * chance[:, None]
    ends, starts = (presence[:-1] - links.sum(2)).relu(), (presence[1:] - links.sum(1)).relu()
    return links + ends[:, :, None] * (starts / starts.sum(1, True).clamp(min=1))[:, None]


def checked_messages(
    code: OuterCode,
    rows: Stitched,
    detected: Sequence[Detected],
    num_antennas: float,
    starts: Tensor | None = None,
    attempts: Sequence[Attempt] = ATTEMPTS,
) -> Checked:
    """The ``rows`` that plainly hold, and the messages that a search finds among all the rest.

    Without any rows the search goes by the gains alone. Where messages may begin at any time,
    ``starts [Q]`` is the probability that one begins with each row's first codeword.
    """
    chance = rows.probability.prod(1) * (1 if starts is None else starts)
    plain, confidence = plainly_right(code, rows.indices, chance)
    taken, rest = rows.indices[plain], Stitched(*(field[~plain] for field in rows))
    words, gains, presence, holders = _nodes(rest, taken, detected, num_antennas)
    if starts is not None:
        presence[0] *= pad(starts[~plain].float(), (0, 1), value=1)[holders[0]]
    noise = presence.new_tensor([each.noise for each in detected])
    scores: list[PathScore] = [GainScore(gains, noise, num_antennas, presence)]
    if len(rest.indices):
        scores.append(LinkScore(_links(rest, holders, presence), presence))
    shelter = torch.stack([torch.isin(*each) for each in zip(words, taken.T, strict=True)])
    sizes = [each.size for each in detected]
    graph = Graph(words, presence, shelter.to(presence), len(taken), sizes, scores)
    holding = code.holds(rest.indices).nonzero()[:, 0]
    found = find_messages(
        graph, code, (holders == holding[:, None, None]).int().argmax(2), attempts
    )
    indices, shown = graph.along(words, found.paths), graph.along(gains, found.paths) * found.owned
    new = unlike(indices, taken)
    return Checked(
        torch.cat([taken, indices[new]]),
        torch.cat([confidence[plain], found.confidence[new]]),
        torch.cat(
            [rows.energies[plain].mean(1), (shown.sum(1) / found.owned.sum(1).clamp(min=1))[new]]
        ).double(),
        found.bounded,
    )
