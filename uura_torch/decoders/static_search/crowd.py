"""The users who are still to be found, as the strongest codewords of the rest show them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from uura_torch.decoders.static_search.cancelling import Cancelled
from uura_torch.decoders.static_search.chains import log_likelihood_ratio
from uura_torch.decoders.static_search.settings import FALSE_STRANGERS
from uura_torch.detectors.counting import idle_quantile

_DEVIATIONS = 3.0
_SNRS = np.geomspace(0.25, 4096, 99)
"""The energies of a user's codeword that are tried, in standard deviations of an idle one's."""


class Crowd(NamedTuple):
    """Users of one strength that would explain which codewords stand out."""

    visible: float = 0.0
    """Their codewords that stand out in a sub-slot, clearly beyond chance."""
    users: float = 0.0
    evidence: float = 0.0
    """What the message of a typical one would have. Below 0, no search can tell it from noise."""

    @classmethod
    def of(cls, frame: Cancelled) -> "Crowd":
        """Fit the tail of the codewords' energies, which are Gamma(M) for idle and for sent."""
        size, num_slots = frame.num_antennas, len(frame.rests)
        rarity = FALSE_STRANGERS / max(rest.codebook.size for rest in frame.rests)
        level = size * idle_quantile(size, rarity)
        tail = torch.cat([rest.energies[rest.energies > level] for rest in frame.rests])
        by_chance = rarity * sum(rest.codebook.size for rest in frame.rests)
        if (excess := len(tail) - by_chance) <= _DEVIATIONS * math.sqrt(by_chance):
            return cls()
        energies, scales = tail.double().numpy(force=True), 1 + _SNRS / math.sqrt(size)
        seen = special.gammaincc(size, level / scales)
        sent = (np.log(excess / seen) - size * np.log(scales))[:, None] - energies / scales[:, None]
        best = np.logaddexp(sent, math.log(by_chance / rarity) - energies).sum(1).argmax()
        ratio = torch.tensor(1 + num_slots * (scales[best] - 1))
        evidence = float(log_likelihood_ratio(ratio, size)) - float(frame.bit_costs.sum())
        return cls(excess / num_slots, excess / num_slots / float(seen[best]), evidence)
