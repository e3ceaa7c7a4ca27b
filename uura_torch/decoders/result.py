"""What ``decode`` and ``Stream`` return."""

from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from uura_torch.layers import Trace
from uura_torch.model.messages import indices_to_bits


@dataclass(frozen=True, eq=False)
class Result:
    """The decoded messages of one frame, one row each, for the l sub-slots seen."""

    indices: Tensor
    """int64 ``[K̂, l]``, zero-based; -1 marks an erased sub-block."""
    gains: Tensor
    """``[K̂]``: each class's gain at relative power 1, in the unit of ``noise_var``."""
    confidence: Tensor
    """``[K̂]``: the decoder's estimate of the probability that the whole row is right."""
    provisional_indices: Tensor
    """The indices that the stream emitted at its last push, before any final pass."""
    num_bits: int | tuple[int, ...]
    """J, or that of each sub-slot if each has its own codebook."""
    gamma: tuple[Tensor, ...] = field(repr=False)
    """The activity vector estimated in each sub-slot, ``[2^J]`` each."""
    traces: tuple[Trace | None, ...] = field(repr=False)
    """Each sub-slot's iterates, from a decoder that was given ``trace=True``."""

    @cached_property
    def bits(self) -> Tensor:
        """int64 ``[K̂, l·J]``, most significant bit first; -1 in an erased sub-block."""
        return indices_to_bits(self.indices, self.num_bits)
