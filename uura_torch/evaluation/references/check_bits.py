"""How many check bits stitching by gain needs for a load."""

import math

import torch

from uura_torch.simulation import Scenario, generator_for
from uura_torch.simulation.power import draw_gains

_DRAWS, _MOST_USERS = 20, 1024
_CROWDED = 0.75
"""The bits must serve the users in this quantile of confusion, who are where gains lie densest."""
_MARGIN, _LEAST = 2.0, 12
"""A message gets so many bits more than its stitching takes, and enough to reject false ones."""


def design_check_bits(scenario: Scenario) -> int:
    """The check bits with which the list search stitches the users of ``scenario`` by gain.

    At each of the L - 1 cuts, a user's gain leaves an entropy of H bits as to which codeword is its
    next: log₂ K at equal gains, and 0 on a wide ladder. The checks must supply that. This assumes
    perfect detection and independent fading; where channels tell users apart, ``learned`` needs
    fewer.
    """
    generator, entropies = generator_for("tuning", 0), [torch.zeros(1, dtype=torch.float64)]
    for _ in range(_DRAWS):
        gains = draw_gains(scenario, generator) / scenario.noise_var
        own = gains[:_MOST_USERS, None]
        # A gain is estimated twice: in the next sub-slot, and as the centre of the earlier ones.
        variance = 2 * (1 + 1 / own).square() / scenario.num_antennas
        chances = ((own / gains).log().square() / (-2 * variance)).softmax(1)
        entropies.append(torch.special.entr(chances).sum(1) / math.log(2))
    per_cut = float(torch.cat(entropies).quantile(_CROWDED))
    return max(math.ceil((scenario.num_slots - 1) * per_cut + _MARGIN), _LEAST)
