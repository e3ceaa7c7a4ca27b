"""Random streams that cannot overlap between training, tuning and reported figures."""

import numpy as np
import torch

from uura_torch.support.checks import as_choice, as_count

PURPOSES = ("test", "tuning", "training", "validation", "codebook")

# torch's CPU generator reads only 32 bits of a seed, so hashing alone would let streams collide.
# The top three bits name the purpose and the rest count up from an offset that the seed picks.
_INDEX_BITS = 29


def generator_for(purpose: str, seed: int, index: int = 0) -> torch.Generator:
    """The generator of draw ``index``. Other purposes and other indices never share its stream."""
    block = PURPOSES.index(as_choice("purpose", purpose, PURPOSES))
    offset = int(np.random.SeedSequence(as_count("seed", seed, 0, 2**53)).generate_state(1)[0])
    return torch.Generator().manual_seed((block << _INDEX_BITS) + (offset + index) % 2**_INDEX_BITS)
